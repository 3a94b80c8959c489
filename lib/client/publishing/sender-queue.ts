import { Fifo } from '../../base/fifo'
import { Pace } from '../../base/pace'
import type { Failures } from '../../base/retry'
import type { OutgoingMessage, Settle } from '../message'
import type { Handshake } from '../network/network-connection'

// With this many set aside, the fault is hardly theirs, and no new message overtakes them.
const MAX_SET_ASIDE = 1_000

/** Whoever a message belongs to. Its messages keep their order, and are slowed down together. */
export interface Sender {
  /** False for messages that fail when the link goes down. */
  readonly waitsOffline: boolean
  /** It has taken its messages in charge, so that one which is given up is lost. */
  readonly isInCharge?: boolean
  /** The form in which to send a message to this broker, which has hung up on it so many times. */
  adapt?(message: OutgoingMessage, handshake: Handshake, hangUps: number): OutgoingMessage
  /** The broker has begun to put its messages off, or with no reason, has ceased to. */
  delayed?(reason: string | undefined): void
}

export interface QueuedPublish {
  readonly message: OutgoingMessage
  readonly settle: Settle
  readonly queue: SenderQueue
  /** Its place among the messages of all senders. */
  readonly order: number
  /** 0 unless the broker may know it by an id. */
  id: number
  isInflight: boolean
  /** The broker has the QoS 2 message, and only PUBREL is left to do. */
  received: boolean
  sentAt: number
  /** How long the broker has left its latest packet unanswered. Undefined until it is known to have read that. */
  unansweredMs: number | undefined
  /** How many of the broker's hang-ups it was under way at. */
  hangUps: number
  // Few messages ever get the rest.
  /** How long the broker has left all earlier tries unanswered. */
  ignoredMs?: number
  silences?: Failures
  /** Unclear refusals, and hang-ups while it travelled alone. */
  failures?: Failures
  /** Until then it is set aside, and later messages go ahead. */
  notBefore?: number
}

/** One sender's messages that are not under way. */
export class SenderQueue {
  readonly pace = new Pace()
  /** How many of the sender's messages have an id. */
  unacknowledged = 0
  private delay: string | undefined
  private unsent = new Fifo<QueuedPublish>()
  /** Sent before, and due again. They go first, oldest first. */
  private again: QueuedPublish[] = []

  constructor(readonly sender: Sender) {}

  get length(): number {
    return this.unsent.length + this.again.length
  }

  get hasUnsent(): boolean {
    return this.unsent.length > 0
  }

  /** When a message that has been set aside is due. */
  get dueAt(): number {
    return this.again.reduce((soonest, { notBefore = 0 }) => Math.min(soonest, notBefore), Infinity)
  }

  push(message: OutgoingMessage, settle: Settle, order: number): void {
    this.unsent.push({
      message,
      settle,
      queue: this,
      order,
      id: 0,
      isInflight: false,
      received: false,
      sentAt: 0,
      unansweredMs: undefined,
      hangUps: 0,
    })
  }

  putBack(entry: QueuedPublish): void {
    this.again.splice(this.again.findLastIndex(({ order }) => order < entry.order) + 1, 0, entry)
  }

  peek(now: number): QueuedPublish | undefined {
    const { again, unsent } = this
    if (again.length === 0) return unsent.peek()
    return (
      again.find(({ notBefore = 0 }) => notBefore <= now) ??
      (again.length < MAX_SET_ASIDE ? unsent.peek() : undefined)
    )
  }

  /** For what `peek` gave, or what was put back. */
  take(entry: QueuedPublish): void {
    if (this.unsent.peek() === entry) this.unsent.shift()
    else this.again.splice(this.again.indexOf(entry), 1)
  }

  takeAll(): QueuedPublish[] {
    const all = [...this.again, ...this.unsent]
    this.again = []
    this.unsent = new Fifo()
    return all
  }

  reportDelay(reason: string): void {
    if (reason !== this.delay) this.sender.delayed?.((this.delay = reason))
  }

  /** After a message has been settled. */
  reviewDelay(): void {
    if (this.delay === undefined) return
    const isOver = this.pace.isSlowed ? this.length + this.unacknowledged === 0 : this.again.length === 0
    if (isOver) this.sender.delayed?.((this.delay = undefined))
  }
}
