import type { Permissions } from '../../../access/rules'
import type { QoS } from '../../../mqtt/message'
import { encodePublish, encodePubrel } from '../protocol/packets'
import { Queue, type Delivery } from './queue'
import { clientIdOf } from './session-key'
import type { Tables } from './tables'

// How much may be sent and not yet acknowledged. Enough to fill a fast or a distant link.
const MAX_IN_FLIGHT_MESSAGES = 1_000
const MAX_IN_FLIGHT_BYTES = 4 * 1024 * 1024

const NOTHING_ALLOWED: Permissions = { canRead: () => false, canWrite: () => false }

/** A subscription's QoS, and the options under their names in MQTT 5. A bridge has `nl` and `rap` set. */
export interface SubscriptionOptions {
  qos: QoS
  /** No local: the client does not get its own publishes. */
  nl?: boolean
  /** Retain as published. */
  rap?: boolean
}

/** What a session needs of its client's connection. */
export interface PacketWriter {
  /** While this is true, messages wait in the queue. */
  readonly congested: boolean
  sendPublish(packet: Buffer): void
  send(packet: Buffer): void
  /** What it was holding back for the disk may go now. */
  resumeSending(): void
}

/** What the broker knows of one client id, and the sending of its messages. */
export class Session {
  readonly clientId: string
  username: string | undefined
  /** Those of the user who connected last. */
  permissions = NOTHING_ALLOWED
  writer: PacketWriter | undefined
  readonly subscriptions = new Map<string, SubscriptionOptions>()
  readonly queue = new Queue()
  /** The ids of the client's QoS 2 publishes that it has not yet released. */
  private receipts: Set<number> | undefined

  constructor(
    readonly key: string,
    readonly persistent: boolean,
    /** Present if this session is kept on disk. */
    readonly tables: Tables | undefined,
  ) {
    this.clientId = clientIdOf(key)
  }

  attach(writer: PacketWriter): void {
    this.writer = writer
    this.queue.rewind()
    this.sendQueued()
  }

  enqueue(delivery: Delivery): void {
    this.queue.add(delivery)
    if (delivery.qos > 0) this.tables?.putDelivery(this.key, delivery)
    this.sendQueued()
  }

  /** Sends as much as the connection and the window of unacknowledged messages have room for. */
  sendQueued(): void {
    const { writer, queue } = this
    while (writer && queue.unsent && !writer.congested && this.fitsWindow(queue.unsent)) {
      const delivery = queue.unsent
      queue.unsent = delivery.next
      if (delivery.released) writer.send(encodePubrel(delivery))
      // The rules, or the user behind this client id, may have changed since the message was queued.
      else if (!this.permissions.canRead(delivery.stored.topic)) this.discard(delivery)
      else this.transmit(delivery, writer)
    }
  }

  putInFlight(delivery: Delivery, packetId?: number): void {
    this.queue.putInFlight(delivery, packetId)
    this.saveProgress(delivery)
  }

  release(delivery: Delivery): void {
    delivery.released = true
    this.saveProgress(delivery)
  }

  /** On PUBACK or PUBCOMP. Returns the delivery that has ended, if there was one. */
  acknowledge(packetId: number): Delivery | undefined {
    const delivery = this.queue.find(packetId)
    if (delivery) this.discard(delivery)
    this.sendQueued()
    return delivery
  }

  discard(delivery: Delivery): void {
    this.queue.remove(delivery)
    this.tables?.deleteDelivery(delivery)
  }

  hasReceipt(packetId: number): boolean {
    return this.receipts?.has(packetId) ?? false
  }

  restoreReceipt(packetId: number): void {
    ;(this.receipts ??= new Set()).add(packetId)
  }

  addReceipt(packetId: number): void {
    this.restoreReceipt(packetId)
    this.tables?.putReceipt(this.key, packetId)
  }

  deleteReceipt(packetId: number): void {
    if (this.receipts?.delete(packetId)) this.tables?.deleteReceipt(this.key, packetId)
  }

  clearReceipts(): void {
    for (const packetId of this.receipts ?? []) this.deleteReceipt(packetId)
  }

  private fitsWindow({ qos, packetId }: Delivery): boolean {
    const { count, bytes } = this.queue.inFlight
    return (
      qos === 0 || packetId !== undefined || (count < MAX_IN_FLIGHT_MESSAGES && bytes < MAX_IN_FLIGHT_BYTES)
    )
  }

  private transmit(delivery: Delivery, writer: PacketWriter): void {
    const isRepeat = delivery.packetId !== undefined
    if (delivery.qos === 0) this.queue.remove(delivery)
    else if (!isRepeat) this.putInFlight(delivery)
    writer.sendPublish(encodePublish(delivery, isRepeat))
  }

  private saveProgress(delivery: Delivery): void {
    this.tables?.putDelivery(this.key, delivery)
    // If a crash forgot a step of QoS 2 that the client had seen, it would get the message twice.
    if (delivery.qos === 2) this.tables?.journal.holdBack(this.key)
  }
}
