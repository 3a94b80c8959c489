import { TopicTree } from '../../../mqtt/topic-tree'
import type { DiskBudget } from '../limits/disk-budget'
import type { LimitName, LimitSettings } from '../limits/limits'
import { MemoryAccount, OVERHEAD_BYTES, type MemoryBudget } from '../limits/memory-budget'
import type { Clock } from './clock'
import { columnsOf, PUT_RETAINED, ROW_BYTES } from './database/format'
import type { Journal } from './database/journal'
import type { Change } from '../../../storage/database-writer'
import type { StoredMessage } from './stored-message'

export interface RetainedContext {
  limits: LimitSettings
  clock: Clock
  memory: MemoryBudget
  disk: { budget: DiskBudget; journal: Journal } | undefined
}

// The topic is in the table and in its index.
const rowBytes = (message: StoredMessage): number => message.size + message.topicBytes.length + ROW_BYTES

/** The retained values that clients have published. They are served from memory. */
export class Retained {
  count = 0
  bytes = 0
  private readonly tree = new TopicTree<StoredMessage>()
  private readonly expiring = new Set<StoredMessage>()
  private nextExpiryAt = Infinity
  private readonly treeAccount: MemoryAccount

  constructor(private readonly context: RetainedContext) {
    this.treeAccount = new MemoryAccount(context.memory)
  }

  all(): StoredMessage[] {
    this.deleteExpired()
    return this.tree.all()
  }

  matchedBy(filter: string): StoredMessage[] {
    this.deleteExpired()
    return this.tree.matchedBy(filter)
  }

  /** Takes a saved value back, even if the limits have been lowered since. */
  restore(message: StoredMessage): void {
    this.context.memory.hold(message)
    this.forget(this.tree.set(message.topic, message))
    this.count++
    this.bytes += message.size
    if (message.expiresAt === undefined) return
    this.expiring.add(message)
    this.nextExpiryAt = Math.min(this.nextExpiryAt, message.expiresAt)
  }

  /** Returns the limit that left no room. */
  put(message: StoredMessage): LimitName | undefined {
    // [MQTT-3.3.1-6] An empty retained message deletes the topic's value.
    if (message.payload === '') {
      this.delete(message)
      return undefined
    }
    const old = this.tree.get(message.topic)
    const limit = old && message.size <= old.size ? undefined : this.limitFor(message, old)
    // At these limits the older value goes, as it is out of date. A budget never deletes what was acknowledged.
    if (limit === 'maxRetainedBytes' && old) this.delete(message)
    if (limit) return limit
    this.restore(message)
    this.save(message, (sql) => sql.run(PUT_RETAINED, [message.topic, ...columnsOf(message, false)]))
    return undefined
  }

  /** [MQTT-3.3.2-5] */
  deleteExpired(): void {
    const { clock } = this.context
    if (this.nextExpiryAt === Infinity || this.nextExpiryAt >= clock.now()) return
    this.nextExpiryAt = Infinity
    for (const message of this.expiring) {
      if (clock.hasExpired(message)) this.delete(message)
      else this.nextExpiryAt = Math.min(this.nextExpiryAt, message.expiresAt ?? Infinity)
    }
  }

  private limitFor(message: StoredMessage, old: StoredMessage | undefined): LimitName | undefined {
    const { limits, memory, disk } = this.context
    const moreBytes = message.size - (old?.size ?? 0)
    if (!old && this.count >= limits.maxRetainedMessages) return 'maxRetainedMessages'
    if (this.bytes + moreBytes > limits.maxRetainedBytes) return 'maxRetainedBytes'
    // A value that is there already goes on being updated for as long as there is any room.
    const heldBytes = old ? 0 : this.bytes + this.treeAccount.bytes + this.count * OVERHEAD_BYTES.message
    if (!(old ? memory.mayServe(0, moreBytes) : memory.mayKeep(heldBytes, moreBytes))) return 'maxMemoryBytes'
    const fits = disk?.budget.mayKeep(old ? 0 : this.bytes, old ? moreBytes : rowBytes(message)) ?? true
    return fits ? undefined : 'maxDiskBytes'
  }

  private delete(message: StoredMessage): void {
    const old = this.tree.delete(message.topic)
    this.forget(old)
    // Nothing slows QoS 0 down, so these would pile up while the disk fails.
    if (!old && message.qos === 0) return
    this.save(message, (sql) => sql.run('DELETE FROM retained WHERE topic = ?', [message.topic]))
  }

  /** The topic names the row. It holds no NUL, which keeps it apart from the names of other rows. */
  private save(message: StoredMessage, change: Change): void {
    const journal = this.context.disk?.journal
    if (message.qos > 0) journal?.record(message.topic, change, rowBytes(message))
    else journal?.recordAtLeisure(message.topic, change, rowBytes(message))
  }

  private forget(message: StoredMessage | undefined): void {
    this.treeAccount.set(this.tree.memoryBytes)
    if (!message) return
    this.context.memory.release(message)
    this.count--
    this.bytes -= message.size
    if (message.expiresAt !== undefined) this.expiring.delete(message)
  }
}
