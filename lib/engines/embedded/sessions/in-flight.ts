import type { Delivery } from '../store/delivery'

const MAX_PACKET_ID = 65_535

/**
 * The deliveries that have been sent and not acknowledged, by packet id. An id's lowest bits are its slot. A Map
 * would rebuild its table again and again as entries come and go, which took a third of the time of QoS 1.
 */
export class InFlightTable {
  size = 0
  private slots: (Delivery | undefined)[] = [undefined]
  private lastPacketId = 0

  get(packetId: number): Delivery | undefined {
    const delivery = this.slots[packetId & (this.slots.length - 1)]
    return delivery?.packetId === packetId ? delivery : undefined
  }

  /** In the order of sending. */
  all(): Delivery[] {
    return this.slots.filter((delivery) => delivery !== undefined).sort((one, other) => one.id - other.id)
  }

  /** The lowest message id among them, or Infinity. */
  firstId(): number {
    return this.size === 0
      ? Infinity
      : this.slots.reduce((id, delivery) => Math.min(id, delivery?.id ?? id), Infinity)
  }

  freePacketId(): number {
    if (2 * this.size >= this.slots.length) this.grow()
    do this.lastPacketId = (this.lastPacketId % MAX_PACKET_ID) + 1
    while (this.slots[this.lastPacketId & (this.slots.length - 1)])
    return this.lastPacketId
  }

  add(delivery: Delivery): void {
    const { packetId } = delivery
    // Ids that were saved by an earlier connection may share a slot.
    while (this.slots[packetId & (this.slots.length - 1)] && !this.get(packetId)) this.grow()
    if (!this.get(packetId)) this.size++
    this.slots[packetId & (this.slots.length - 1)] = delivery
  }

  delete({ packetId }: Delivery): void {
    if (!this.get(packetId)) return
    this.slots[packetId & (this.slots.length - 1)] = undefined
    this.size--
  }

  /** Gives the memory of an empty table back. */
  shrink(): void {
    if (this.size === 0 && this.slots.length > 2) this.slots = [undefined]
  }

  private grow(): void {
    const slots = new Array<Delivery | undefined>(2 * this.slots.length).fill(undefined)
    for (const delivery of this.slots) if (delivery) slots[delivery.packetId & (slots.length - 1)] = delivery
    this.slots = slots
  }
}
