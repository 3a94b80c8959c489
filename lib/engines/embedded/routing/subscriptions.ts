import { isDeepStrictEqual } from 'node:util'
import { isShared, withoutShare } from '../../../mqtt/filters'
import { TopicTree } from '../../../mqtt/topic-tree'
import { MemoryAccount, OVERHEAD_BYTES, type MemoryBudget } from '../limits/memory-budget'
import type { Session } from '../sessions/session'
import type { Audience } from '../store/audience'
import type { SubscriptionRow } from '../store/database/session-rows'
import { merge, Recipient } from './recipient'
import { SharedGroup } from './shared-group'

const MAX_ROUTED_RECIPIENTS = 50_000

/** Who subscribes to one filter. */
interface Subscribers {
  id: number
  alone: Map<Session, Recipient>
  groups: Map<string, SharedGroup> | undefined
}

/** Where the messages go whose topics match the same filters. It holds until any subscription changes. */
export class Route {
  isStale = false
  /** The saved sessions that its last message was stored for. */
  lastStored: { recipients: Recipient[]; audience: Audience } | undefined = undefined

  constructor(
    public recipients: Recipient[],
    public groups: SharedGroup[],
  ) {}
}

export const subscriptionBytes = (filter: string): number => OVERHEAD_BYTES.subscription + 3 * filter.length

/** Who subscribes to what. */
export class SubscriptionTable {
  private readonly byFilter = new TopicTree<Subscribers>()
  private readonly routes = new Map<string, Route>()
  private routedRecipients = 0
  private lastId = 0
  private bytes = 0
  private readonly account: MemoryAccount

  constructor(memory: MemoryBudget) {
    this.account = new MemoryAccount(memory)
  }

  routeFor(topic: string): Route {
    const matched = this.byFilter.matching(topic)
    const key = matched.map(({ id }) => id).join()
    return this.routes.get(key) ?? this.addRoute(key, matched)
  }

  group(filter: string): SharedGroup | undefined {
    return this.byFilter.get(withoutShare(filter))?.groups?.get(filter)
  }

  subscribe(session: Session, row: SubscriptionRow): void {
    // Most devices subscribe again at every connect, which is no reason to write to the disk.
    if (isDeepStrictEqual(session.subscriptions.get(row.filter), row)) return
    this.restore(session, row)
    session.record?.saveSubscription(row.filter, row)
  }

  restore(session: Session, row: SubscriptionRow): void {
    const { filter } = row
    const pattern = withoutShare(filter)
    const subscribers = this.byFilter.get(pattern) ?? {
      id: ++this.lastId,
      alone: new Map(),
      groups: undefined,
    }
    const recipient = Recipient.of(session, row)
    const isNew = !session.subscriptions.has(filter)
    this.byFilter.set(pattern, subscribers)
    session.subscriptions.set(filter, row)
    if (isShared(filter)) {
      const group = (subscribers.groups ??= new Map<string, SharedGroup>()).get(filter) ?? new SharedGroup()
      subscribers.groups.set(filter, group)
      group.members = [...group.members.filter((member) => member.session !== session), recipient]
    } else {
      subscribers.alone.set(session, recipient)
    }
    this.changed(session, isNew ? subscriptionBytes(filter) : 0)
  }

  /** Returns whether there was such a subscription. */
  unsubscribe(session: Session, filter: string): boolean {
    if (!this.remove(session, filter)) return false
    session.record?.saveSubscription(filter, undefined)
    return true
  }

  /** For a session that ends, and so is deleted from the disk as a whole. */
  removeAll(session: Session): void {
    for (const filter of session.subscriptions.keys()) this.remove(session, filter)
  }

  private remove(session: Session, filter: string): boolean {
    const pattern = withoutShare(filter)
    const subscribers = this.byFilter.get(pattern)
    if (!session.subscriptions.delete(filter) || !subscribers) return false
    const group = subscribers.groups?.get(filter)
    if (group) group.members = group.members.filter((member) => member.session !== session)
    else subscribers.alone.delete(session)
    if (group?.members.length === 0) subscribers.groups?.delete(filter)
    if (subscribers.alone.size === 0 && !subscribers.groups?.size) this.byFilter.delete(pattern)
    this.changed(session, -subscriptionBytes(filter))
    return true
  }

  private changed(session: Session, moreBytes: number): void {
    session.subscriptionBytes += moreBytes
    this.account.set((this.bytes += moreBytes) + this.byFilter.memoryBytes)
    this.forgetRoutes()
  }

  private addRoute(key: string, matched: Subscribers[]): Route {
    if (this.routedRecipients > MAX_ROUTED_RECIPIENTS) this.forgetRoutes()
    const recipients = new Map<Session, Recipient>()
    for (const { alone } of matched) {
      for (const [session, recipient] of alone)
        recipients.set(session, merge(recipients.get(session), recipient))
    }
    const route = new Route(
      [...recipients.values()],
      matched.flatMap(({ groups }) => [...(groups?.values() ?? [])]),
    )
    this.routes.set(key, route)
    this.routedRecipients += 1 + recipients.size
    return route
  }

  /** The topic cache may hold a route for long, and must not keep its sessions alive. */
  private forgetRoutes(): void {
    for (const route of this.routes.values()) {
      route.isStale = true
      route.recipients = []
      route.groups = []
      route.lastStored = undefined
    }
    if (this.routes.size > 0) this.routes.clear()
    this.routedRecipients = 0
  }
}
