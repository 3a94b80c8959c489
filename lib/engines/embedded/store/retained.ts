import { sizeOf, type StoredMessage } from './stored-message'
import type { Tables } from './tables'
import { TopicTree } from '../../../mqtt/topic-tree'

export interface RetainedLimits {
  maxRetainedMessages: number
  maxRetainedBytes: number
}

/** The retained values that clients have published. */
export class Retained {
  count = 0
  bytes = 0
  private readonly tree = new TopicTree<StoredMessage>()

  constructor(
    private readonly limits: RetainedLimits,
    private readonly tables: Tables | undefined,
  ) {}

  all(): StoredMessage[] {
    return this.tree.all()
  }

  matchedBy(filter: string): StoredMessage[] {
    return this.tree.matchedBy(filter)
  }

  /** Takes a saved value back, even if the limits have been lowered since. */
  restore(stored: StoredMessage): void {
    this.forget(this.tree.set(stored.topic, stored))
    this.count++
    this.bytes += sizeOf(stored)
  }

  /** Returns the limit that left no room. The topic's older value goes all the same, as it is out of date. */
  put(stored: StoredMessage): keyof RetainedLimits | undefined {
    // [MQTT-3.3.1-10] An empty retained message deletes the topic's value.
    if (stored.bytes === '') {
      this.forget(this.tree.delete(stored.topic))
      this.tables?.deleteRetained(stored)
      return undefined
    }
    const { count, bytes } = this
    this.restore(stored)
    const isNew = this.count > count
    const tooMany = isNew && this.count > this.limits.maxRetainedMessages
    const tooLarge = this.bytes > bytes && this.bytes > this.limits.maxRetainedBytes
    if (!tooMany && !tooLarge) {
      this.tables?.putRetained(stored)
      return undefined
    }
    this.forget(this.tree.delete(stored.topic))
    if (!isNew) this.tables?.deleteRetained(stored)
    return tooMany ? 'maxRetainedMessages' : 'maxRetainedBytes'
  }

  private forget(stored: StoredMessage | undefined): void {
    if (!stored) return
    this.count--
    this.bytes -= sizeOf(stored)
  }
}
