import { compileRules } from '../../../access/rules'
import type { ByteString } from '../../../mqtt/bytes'
import type { QoS } from '../../../mqtt/message'
import { OVERHEAD_BYTES } from '../limits/memory-budget'
import type { Delivery, DeliveryOptions, Waiting } from '../store/delivery'
import type { Store } from '../store/store'
import type { StoredMessage } from '../store/stored-message'
import { InFlightTable } from './in-flight'
import { MemoryQueue } from './memory-queue'
import type { SavedState } from './saved-state'

// How much may be sent and not yet acknowledged. Enough to fill a fast or a distant link.
const MAX_IN_FLIGHT_MESSAGES = 1_000
const MAX_IN_FLIGHT_BYTES = 4 * 1024 * 1024
export const QUEUED_BYTES = OVERHEAD_BYTES.message + OVERHEAD_BYTES.delivery

const NOTHING_ALLOWED = compileRules([])

/** What a queue needs of its client's connection. A packet waits for the commit that it is given, unless that is 0. */
export interface MessageWriter {
  /** While this is true, messages wait in the queue. */
  readonly congested: boolean
  readonly receiveMaximum: number
  takes(message: StoredMessage, identifiers: ByteString): boolean
  /** Returns false if the client takes no packet of that size. `packetId` is 0 at QoS 0. */
  sendPublish(
    message: StoredMessage,
    options: DeliveryOptions,
    packetId: number,
    isRepeat: boolean,
    commit: number,
  ): boolean
  sendRelease(packetId: number, commit: number): void
}

/** A session's deliveries in order, from their arrival until the client acknowledges them. */
export class Queue {
  writer: MessageWriter | undefined
  /** Those of the user who connected last. */
  permissions = NOTHING_ALLOWED
  readonly inMemory: MemoryQueue
  readonly inFlight = new InFlightTable()
  private inFlightBytes = 0
  /** Those in flight that the present connection has not been sent. */
  private repeats: Set<Delivery> | undefined
  private windowSize = 0

  constructor(
    private readonly store: Store,
    readonly record: SavedState | undefined,
  ) {
    this.inMemory = new MemoryQueue(store.memory)
  }

  /** Of all that wait to be sent or acknowledged. */
  get count(): number {
    return this.waitingCount + (this.record?.backlog.inFlight().length ?? this.inFlight.size)
  }

  get waitingCount(): number {
    return this.inMemory.count + (this.record?.backlog.count ?? 0)
  }

  get waitingBytes(): number {
    return this.inMemory.bytes + (this.record?.backlog.bytes ?? 0)
  }

  get unacknowledgedBytes(): number {
    return this.inFlightBytes + (this.record?.backlog.interruptedBytes() ?? 0)
  }

  get memoryBytes(): number {
    const { inMemory, inFlight } = this
    return inMemory.bytes + this.inFlightBytes + (inMemory.count + inFlight.size) * QUEUED_BYTES
  }

  /** Whether a new message at this QoS would be sent at once. */
  isOpenFor(qos: QoS): boolean {
    return (
      this.writer?.congested === false && this.waitingCount === 0 && !this.repeats && this.hasWindowFor(qos)
    )
  }

  /** For a delivery at QoS 1 or 2 for which the queue `isOpenFor`. */
  sendAtOnce(delivery: Delivery): void {
    this.record?.backlog.skip(delivery.id)
    this.send(delivery)
  }

  /** [MQTT-4.4.0-1] A new connection is first sent again what has not been acknowledged. */
  attach(writer: MessageWriter): void {
    this.writer = writer
    this.windowSize = Math.min(MAX_IN_FLIGHT_MESSAGES, writer.receiveMaximum)
    for (const delivery of this.record?.backlog.resume(this.inFlight) ?? []) this.putInFlight(delivery)
    if (this.inFlight.size > 0) this.repeats = new Set(this.inFlight.all())
    this.sendWaiting()
  }

  detach(): void {
    if (!this.writer) return
    this.writer = this.repeats = undefined
    if (!this.record) return
    this.record.backlog.suspend()
    for (const delivery of this.inFlight.all()) this.takeOutOfFlight(delivery)
  }

  /** Sends as much as the connection and the window of unacknowledged messages have room for. */
  sendWaiting(): void {
    while (this.writer?.congested === false) {
      if (!(this.repeats ? this.repeatNext(this.writer, this.repeats) : this.sendNext())) return
    }
  }

  /** On PUBREC. */
  release(delivery: Delivery): void {
    delivery.released = true
    this.writer?.sendRelease(delivery.packetId, this.record?.saveProgress(true) ?? 0)
  }

  /** On PUBACK or PUBCOMP, or when a delivery is given up. */
  complete(delivery: Delivery): void {
    this.takeOutOfFlight(delivery)
    this.stopRepeating(delivery)
    this.record?.saveProgress(false)
  }

  /** Empties the queue, and passes on the deliveries of shared subscriptions that another member may have. */
  clear(handOver: (delivery: Delivery) => void): void {
    const offer = (delivery: Delivery): void => {
      // [MQTT-4.8.2-5] A message that has been sent at QoS 2 goes to no other client.
      if (delivery.options.share !== undefined && !(delivery.qos === 2 && delivery.packetId > 0))
        handOver(delivery)
    }
    const backlog = this.record?.backlog
    for (const delivery of this.inFlight.all()) {
      this.takeOutOfFlight(delivery)
      offer(delivery)
    }
    if (backlog?.hasSharedMessages()) {
      backlog.resume(this.inFlight).forEach(offer)
      for (let delivery; (delivery = backlog.peek());) {
        backlog.shift()
        offer(delivery)
      }
    }
    this.inMemory.takeAll().forEach(offer)
  }

  private hasWindowFor(qos: QoS): boolean {
    const count = this.inFlight.size
    if (qos === 0 || count === 0) return true
    if (count >= this.windowSize || this.inFlightBytes >= MAX_IN_FLIGHT_BYTES) return false
    return !this.record || this.store.memory.mayServe(this.memoryBytes, QUEUED_BYTES)
  }

  /** Each of these returns false when it can do no more for now. */
  private repeatNext(writer: MessageWriter, repeats: Set<Delivery>): boolean {
    // [MQTT-3.3.4-9] The client may have come back with a lower Receive Maximum.
    const [delivery] = repeats
    if (!delivery || this.inFlight.size - repeats.size >= this.windowSize) return false
    this.stopRepeating(delivery)
    if (delivery.released) this.release(delivery)
    else if (!this.mayRead(delivery) || !this.write(writer, delivery, true)) this.complete(delivery)
    return true
  }

  private stopRepeating(delivery: Delivery): void {
    if (this.repeats?.delete(delivery) && this.repeats.size === 0) this.repeats = undefined
  }

  private sendNext(): boolean {
    const source = this.nextSource()
    const delivery = source?.peek()
    if (!delivery || !this.hasWindowFor(delivery.qos)) return false
    source?.shift()
    if (this.mayRead(delivery) && !this.store.clock.hasExpired(delivery.message)) this.send(delivery)
    else if (delivery.qos > 0) this.record?.saveProgress(false)
    return true
  }

  private nextSource(): Waiting | undefined {
    const { inMemory } = this
    const backlog = this.record?.backlog
    if (!backlog || backlog.count === 0) return inMemory
    if (!backlog.prepareNext(this.inFlight.size === 0)) return undefined
    return (backlog.peek()?.id ?? Infinity) < (inMemory.peek()?.id ?? Infinity) ? backlog : inMemory
  }

  /** The rules, or the user behind this client id, may have changed since the message was queued. */
  private mayRead({ message }: Delivery): boolean {
    return this.permissions.canRead(message.topic)
  }

  private send(delivery: Delivery): void {
    if (delivery.qos > 0) delivery.packetId = this.inFlight.freePacketId()
    if (this.writer && this.write(this.writer, delivery, false) && delivery.qos > 0)
      this.putInFlight(delivery)
  }

  private write(
    writer: MessageWriter,
    { message, options, qos, packetId }: Delivery,
    isRepeat: boolean,
  ): boolean {
    const commit = qos > 0 ? (this.record?.saveProgress(qos === 2) ?? 0) : 0
    return writer.sendPublish(message, options, packetId, isRepeat, commit)
  }

  private putInFlight(delivery: Delivery): void {
    this.inFlight.add(delivery)
    this.inFlightBytes += delivery.message.size
    this.store.memory.hold(delivery.message)
  }

  private takeOutOfFlight(delivery: Delivery): void {
    this.inFlight.delete(delivery)
    this.inFlightBytes -= delivery.message.size
    this.store.memory.release(delivery.message)
  }
}
