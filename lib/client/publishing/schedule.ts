import { Spacing } from '../../base/pace'
import type { OutgoingMessage, Settle } from '../message'
import { SenderQueue, type QueuedPublish, type Sender } from './sender-queue'

// Messages of different senders keep their order, until they have had to wait this long.
const TAKE_TURNS_AFTER_MS = 1_000

/** The messages that are not under way, and which of them goes next, and when. */
export class Schedule {
  size = 0
  private readonly queues = new WeakMap<Sender, SenderQueue>()
  /** Those that are not empty, with the one that sent last at the end. */
  private readonly waiting = new Set<SenderQueue>()
  private lastOrder = 0
  private waitingSince = 0
  private readonly spacing = new Spacing()
  private timer: NodeJS.Timeout | undefined
  private timerAt = Infinity

  /** `due` is called when a message that had to wait for its time may go. */
  constructor(
    private readonly rateLimit: number | undefined,
    private readonly due: () => void,
  ) {}

  queueOf(sender: Sender): SenderQueue {
    let queue = this.queues.get(sender)
    if (!queue) this.queues.set(sender, (queue = new SenderQueue(sender)))
    return queue
  }

  /** Whether a message of this queue could go without passing here. */
  isClearFor(queue: SenderQueue): boolean {
    return this.size === 0 && this.rateLimit === undefined && !queue.pace.isSlowed
  }

  /** Returns whether the message might go now. Behind another of its sender, it cannot. */
  push(message: OutgoingMessage, sender: Sender, settle: Settle, place: 'first' | 'last'): boolean {
    const queue = this.queueOf(sender)
    const isNext = !queue.hasUnsent
    queue.push(message, settle, place === 'last' ? ++this.lastOrder : 0)
    this.added(queue)
    return isNext
  }

  putBack(entry: QueuedPublish): void {
    entry.queue.putBack(entry)
    this.added(entry.queue)
  }

  take(entry: QueuedPublish): void {
    const { queue } = entry
    queue.take(entry)
    this.size--
    if (queue.length > 0 && this.waiting.size === 1) return
    this.waiting.delete(queue)
    if (queue.length > 0) this.waiting.add(queue)
  }

  takeAllOf(matches: (sender: Sender) => boolean): QueuedPublish[] {
    const queues = [...this.waiting].filter(({ sender }) => matches(sender))
    for (const queue of queues) this.waiting.delete(queue)
    const entries = queues.flatMap((queue) => queue.takeAll())
    this.size -= entries.length
    return entries
  }

  /** The message to send now, among those that `mayGo`. */
  next(now: number, mayGo: (entry: QueuedPublish) => boolean): QueuedPublish | undefined {
    let oldest: QueuedPublish | undefined
    for (const queue of this.waiting) {
      const entry = queue.peek(now)
      const readyAt = entry ? Math.max(queue.pace.readyAt, this.spacing.readyAt) : queue.dueAt
      if (readyAt > now) this.wakeAt(readyAt, now)
      if (!entry || readyAt > now) continue
      if (!mayGo(entry)) {
        // One that was set aside may hold the very place that this one waits for.
        if (queue.dueAt > now) this.wakeAt(queue.dueAt, now)
      } else if (now - this.waitingSince >= TAKE_TURNS_AFTER_MS) return entry
      else if (!oldest || entry.order < oldest.order) oldest = entry
    }
    return oldest
  }

  sent(entry: QueuedPublish, now: number): void {
    entry.sentAt = now
    entry.queue.pace.sent(now)
    if (this.rateLimit !== undefined) this.spacing.sent(now, this.rateLimit)
  }

  /** For a new connection. The time without one does not count as waiting. */
  start(): void {
    this.waitingSince = performance.now()
  }

  stop(): void {
    clearTimeout(this.timer)
    this.timerAt = Infinity
  }

  private added(queue: SenderQueue): void {
    if (this.size++ === 0) this.waitingSince = performance.now()
    this.waiting.add(queue)
  }

  private wakeAt(time: number, now: number): void {
    if (time >= this.timerAt) return
    this.stop()
    this.timerAt = time
    this.timer = setTimeout(
      () => {
        this.timerAt = Infinity
        this.due()
      },
      Math.ceil(time - now),
    )
  }
}
