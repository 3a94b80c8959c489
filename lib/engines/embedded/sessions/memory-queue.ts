import { Fifo } from '../../../base/fifo'
import type { MemoryBudget } from '../limits/memory-budget'
import { Waiting, type Delivery } from '../store/delivery'

/** The waiting deliveries that are not saved: those at QoS 0, and all of a session that is not on disk. */
export class MemoryQueue extends Waiting {
  private deliveries = new Fifo<Delivery>()
  private nextExpiryAt = Infinity

  constructor(private readonly memory: MemoryBudget) {
    super()
  }

  push(delivery: Delivery): void {
    const { message, options } = delivery
    this.deliveries.push(delivery)
    this.sizeFor(options).add(1, message.size)
    this.memory.hold(message)
    this.nextExpiryAt = Math.min(this.nextExpiryAt, message.expiresAt ?? Infinity)
  }

  peek(): Delivery | undefined {
    return this.deliveries.peek()
  }

  shift(): void {
    const delivery = this.deliveries.shift()
    if (!delivery) return
    this.sizeFor(delivery.options).add(-1, -delivery.message.size)
    this.memory.release(delivery.message)
  }

  /** [MQTT-3.3.2-5] */
  deleteExpired(now: number): void {
    if (this.nextExpiryAt >= now) return
    for (const delivery of this.takeAll()) if ((delivery.message.expiresAt ?? now) >= now) this.push(delivery)
  }

  takeAll(): Delivery[] {
    const all = [...this.deliveries]
    while (this.count > 0) this.shift()
    this.deliveries = new Fifo()
    this.nextExpiryAt = Infinity
    return all
  }
}
