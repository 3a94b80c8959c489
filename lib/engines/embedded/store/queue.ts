import type { QoS } from '../../../mqtt/message'
import { sizeOf, type StoredMessage } from './stored-message'

const MAX_PACKET_ID = 65_535

/** A message on its way to one session. */
export class Delivery {
  /** Set once it has been sent at QoS 1 or 2. */
  packetId: number | undefined = undefined
  /** At QoS 2: the client has the message, and only PUBREL is left to send. */
  released = false
  /** Its row in the database, or 0. */
  rowId = 0
  previous: Delivery | undefined = undefined
  next: Delivery | undefined = undefined

  constructor(
    readonly stored: StoredMessage,
    readonly qos: QoS,
    readonly retain: boolean,
    /** A retained value that is sent because of a new subscription. */
    readonly replayed: boolean,
  ) {}
}

export class Tally {
  count = 0
  bytes = 0

  change(sign: 1 | -1, stored: StoredMessage): void {
    this.count += sign
    this.bytes += sign * sizeOf(stored)
  }
}

/** A session's deliveries in order, from their arrival until the client acknowledges them. */
export class Queue {
  readonly inFlight = new Tally()
  readonly waiting = new Tally()
  /** Counted apart, so that a subscriber to a million retained values gets them all, and what follows. */
  readonly replaying = new Tally()
  /** The first delivery that the present connection has not been sent. */
  unsent: Delivery | undefined
  private first: Delivery | undefined
  private last: Delivery | undefined
  private readonly byPacketId = new Map<number, Delivery>()
  private lastPacketId = 0

  all(): Delivery[] {
    const deliveries = []
    for (let delivery = this.first; delivery; delivery = delivery.next) deliveries.push(delivery)
    return deliveries
  }

  find(packetId: number): Delivery | undefined {
    return this.byPacketId.get(packetId)
  }

  /** [MQTT-4.4.0-1] A new connection is first sent again what has not been acknowledged. */
  rewind(): void {
    this.unsent = this.first
  }

  add(delivery: Delivery): void {
    delivery.previous = this.last
    if (this.last) this.last.next = delivery
    this.last = delivery
    this.first ??= delivery
    this.unsent ??= delivery
    this.tallyOf(delivery).change(1, delivery.stored)
  }

  putInFlight(delivery: Delivery, packetId = this.freePacketId()): void {
    this.tallyOf(delivery).change(-1, delivery.stored)
    delivery.packetId = packetId
    this.byPacketId.set(packetId, delivery)
    this.inFlight.change(1, delivery.stored)
  }

  remove(delivery: Delivery): void {
    const { previous, next, packetId } = delivery
    if (previous) previous.next = next
    else this.first = next
    if (next) next.previous = previous
    else this.last = previous
    if (this.unsent === delivery) this.unsent = next
    // A dead object that has reached the old generation would keep all its successors from being collected.
    delivery.previous = delivery.next = undefined
    if (packetId !== undefined) this.byPacketId.delete(packetId)
    this.tallyOf(delivery).change(-1, delivery.stored)
  }

  private tallyOf({ packetId, replayed }: Delivery): Tally {
    if (packetId !== undefined) return this.inFlight
    return replayed ? this.replaying : this.waiting
  }

  private freePacketId(): number {
    do this.lastPacketId = (this.lastPacketId % MAX_PACKET_ID) + 1
    while (this.byPacketId.has(this.lastPacketId))
    return this.lastPacketId
  }
}
