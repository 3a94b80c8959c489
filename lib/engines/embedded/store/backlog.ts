import { Fifo } from '../../../base/fifo'
import type { MemoryBudget } from '../limits/memory-budget'
import type { Audience, LogCursor } from './audience'
import type { InFlight } from './database/session-rows'
import { Waiting, type Delivery, type DeliveryOptions } from './delivery'
import type { MessageLog } from './message-log'

const READ_AHEAD_BYTES = 32 * 1024
/** A session's own overhead allows for this many audiences. */
const FEW_AUDIENCES = 16
const MEMBER_BYTES = 200

interface Sending {
  all(): Delivery[]
  firstId(): number
}

/** One saved session's part of the message log. Only the next few messages of a connected client are in memory. */
export class Backlog extends Waiting implements LogCursor {
  readonly audiences = new Set<Audience>()
  readUpTo: number
  /** While this is its position, its next message is known to be too large to read without room for it. */
  private largeAfter: number | undefined
  private ahead = new Fifo<Delivery>()
  /** While the client is connected: its queue's deliveries in flight. */
  private sending: Sending | undefined

  constructor(
    readonly sessionId: number,
    public position: number,
    /** While the client is away: what was in flight. */
    private interrupted: InFlight[],
    private readonly log: MessageLog,
    private readonly memory: MemoryBudget,
  ) {
    super()
    this.readUpTo = position
  }

  /** A waiting message needs no memory, but may be the first for its audience, which does. */
  mayGrow(): boolean {
    const audiences = Math.min(this.audiences.size, this.count)
    return audiences <= FEW_AUDIENCES || this.memory.mayKeep(audiences * MEMBER_BYTES, MEMBER_BYTES)
  }

  /**
   * Whether there is room for `peek`. At the memory budget, a client that has acknowledged everything is still
   * read one small message, because sending may be the only way to get under the budget again.
   */
  prepareNext(isIdle: boolean): boolean {
    if (this.ahead.length > 0 || this.memory.mayServe(0, READ_AHEAD_BYTES)) return true
    if (!isIdle || this.largeAfter === this.position) return false
    const page = this.log.readPage(this, 1)
    const isSmall = page.every(({ message }) => message.size <= READ_AHEAD_BYTES)
    if (isSmall) this.readAhead(page)
    else this.largeAfter = this.position
    return isSmall
  }

  hasSharedMessages(): boolean {
    return [...this.audiences].some(({ members }) => members.get(this)?.share !== undefined)
  }

  /** The size of what was in flight when the client left. */
  interruptedBytes(): number {
    return this.interrupted.length > 0 ? this.log.sizeOf(this.unacknowledged()) : 0
  }

  inFlight(): InFlight[] {
    if (!this.sending) return this.interrupted
    return this.sending.all().map(({ id, packetId, released }) => [id, packetId, released])
  }

  unacknowledged(): number[] {
    return this.inFlight().map(([id]) => id)
  }

  firstUnacknowledged(): number {
    return this.sending?.firstId() ?? this.interrupted[0]?.[0] ?? Infinity
  }

  countUnread(options: DeliveryOptions, count: number, bytes: number): void {
    this.sizeFor(options).add(count, bytes)
  }

  /** The message with this id was sent without waiting. */
  skip(id: number): void {
    this.position = this.readUpTo = id
  }

  peek(): Delivery | undefined {
    if (this.ahead.length === 0 && this.count > 0) this.readAhead(this.log.readPage(this))
    return this.ahead.peek()
  }

  shift(): void {
    const delivery = this.ahead.shift()
    if (!delivery) return
    this.position = delivery.id
    this.countUnread(delivery.options, -1, -delivery.message.size)
    this.memory.release(delivery.message)
  }

  /** Returns what was in flight when the client left. From now on, that is to be found in `sending`. */
  resume(sending: Sending): Delivery[] {
    const { interrupted } = this
    const found = interrupted.length > 0 ? this.log.readEach(this, this.unacknowledged()) : undefined
    this.sending = sending
    this.interrupted = []
    return interrupted.flatMap(([id, packetId, released]) => {
      const delivery = found?.get(id)
      return delivery ? [Object.assign(delivery, { packetId, released })] : []
    })
  }

  /** The client has left, so its messages leave memory. */
  suspend(): void {
    this.interrupted = this.inFlight()
    this.sending = undefined
    for (const { message } of this.ahead) this.memory.release(message)
    this.ahead = new Fifo()
    this.readUpTo = this.position
  }

  private readAhead(page: Delivery[]): void {
    for (const delivery of page) {
      this.ahead.push(delivery)
      this.memory.hold(delivery.message)
      this.readUpTo = delivery.id
    }
    if (this.ahead.length > 0) return
    // Counts that have no messages behind them would hold up the queue for ever.
    for (const tally of [this.live, this.replayed]) tally.add(-tally.count, -tally.bytes)
  }
}
