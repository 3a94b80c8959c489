import { TopicTree } from '../../mqtt/topic-tree'
import type { Subscription } from './subscription'

// Up to this many, trying each subscription is quicker than a walk through the tree.
const FEW = 4

/** The subscriptions that are wanted, in the order of their making. */
export class SubscriptionIndex {
  private readonly members = new Set<Subscription>()
  private listed: Subscription[] | undefined
  private readonly tree = new TopicTree<Subscription[]>()

  get all(): Subscription[] {
    return (this.listed ??= [...this.members])
  }

  add(subscription: Subscription): void {
    this.tree.set(subscription.pattern, [...(this.tree.get(subscription.pattern) ?? []), subscription])
    this.members.add(subscription)
    this.listed = undefined
  }

  remove(subscription: Subscription): void {
    if (!this.members.delete(subscription)) return
    const { pattern } = subscription
    const others = this.tree.get(pattern)?.filter((other) => other !== subscription) ?? []
    if (others.length > 0) this.tree.set(pattern, others)
    else this.tree.delete(pattern)
    this.listed = undefined
  }

  /** All that match the topic, and perhaps some that do not. */
  readonly candidates = (topic: string): Subscription[] => {
    if (this.members.size <= FEW) return this.all
    const groups = this.tree.matching(topic)
    return groups.length === 1 && groups[0] ? groups[0] : groups.flat()
  }
}
