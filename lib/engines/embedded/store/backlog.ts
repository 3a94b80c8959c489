import { Fifo } from '../../../base/fifo'
import type { MemoryBudget } from '../limits/memory-budget'
import type { Audience, LogReader } from './audience'
import type { InFlight } from './database/session-rows'
import { Waiting, type Delivery, type DeliveryOptions } from './delivery'
import type { MessageLog } from './message-log'

/** One saved session's part of the message log. Only the next few messages of a connected client are in memory. */
export class Backlog extends Waiting implements LogReader {
  readonly audiences = new Set<Audience>()
  readUpTo: number
  private ahead = new Fifo<Delivery>()
  /** While the client is connected: its queue's deliveries in flight. */
  private sending: { all(): Delivery[] } | undefined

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

  get hasReadAhead(): boolean {
    return this.ahead.length > 0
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

  countUnread(options: DeliveryOptions, count: number, bytes: number): void {
    this.tallyOf(options).add(count, bytes)
  }

  /** The message with this id was sent without waiting. */
  skip(id: number): void {
    this.position = this.readUpTo = id
  }

  peek(): Delivery | undefined {
    if (this.ahead.length === 0 && this.count > 0) this.readAhead()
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
  resume(sending: { all(): Delivery[] }): Delivery[] {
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

  private readAhead(): void {
    for (const delivery of this.log.readPage(this)) {
      this.ahead.push(delivery)
      this.memory.hold(delivery.message)
      this.readUpTo = delivery.id
    }
    if (this.ahead.length > 0) return
    // Counts that have no messages behind them would hold up the queue for ever.
    for (const tally of [this.live, this.replayed]) tally.add(-tally.count, -tally.bytes)
  }
}
