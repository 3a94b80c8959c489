import { Session, type SubscriptionOptions } from './session'
import type { Tables } from './tables'
import { TopicTree } from '../../../mqtt/topic-tree'

export type Subscribers = Map<Session, SubscriptionOptions>

interface Audience {
  filter: string
  subscribers: Subscribers
}

/** All sessions, connected or not, and who subscribes to what. */
export class Sessions {
  private readonly byKey = new Map<string, Session>()
  private readonly byFilter = new TopicTree<Audience>()

  constructor(private readonly tables: Tables | undefined) {}

  get(key: string): Session | undefined {
    return this.byKey.get(key)
  }

  all(): IterableIterator<Session> {
    return this.byKey.values()
  }

  /** The subscribers of each filter that matches the topic. */
  matching(topic: string): Audience[] {
    return this.byFilter.matching(topic)
  }

  /** [MQTT-3.1.2-4] [MQTT-3.1.2-6] Resumes a persistent session, or else starts afresh. */
  open(key: string, persistent: boolean, username: string | undefined): Session {
    const known = this.byKey.get(key)
    const resumed = persistent && known?.persistent ? known : undefined
    if (known && !resumed) this.end(known)
    const session = resumed ?? this.add(key, persistent)
    if (!resumed || username !== resumed.username) session.tables?.putSession(key, username)
    session.username = username
    return session
  }

  add(key: string, persistent: boolean): Session {
    const session = new Session(key, persistent, persistent ? this.tables : undefined)
    this.byKey.set(key, session)
    return session
  }

  end(session: Session): void {
    for (const filter of session.subscriptions.keys()) this.unsubscribe(session, filter)
    this.byKey.delete(session.key)
    if (!session.tables) return
    for (const delivery of session.queue.all()) session.discard(delivery)
    session.clearReceipts()
    session.tables.deleteSession(session.key)
  }

  restoreSubscription(session: Session, filter: string, options: SubscriptionOptions): void {
    session.subscriptions.set(filter, options)
    const subscribers = this.byFilter.get(filter)?.subscribers
    if (subscribers) subscribers.set(session, options)
    else this.byFilter.set(filter, { filter, subscribers: new Map([[session, options]]) })
  }

  subscribe(session: Session, filter: string, options: SubscriptionOptions): void {
    const known = session.subscriptions.get(filter)
    // Most devices subscribe again at every connect, which is no reason to write to the disk.
    if (known?.qos === options.qos && !known.nl === !options.nl && !known.rap === !options.rap) return
    this.restoreSubscription(session, filter, options)
    session.tables?.putSubscription(session.key, filter, options)
  }

  unsubscribe(session: Session, filter: string): void {
    if (!session.subscriptions.delete(filter)) return
    const subscribers = this.byFilter.get(filter)?.subscribers
    subscribers?.delete(session)
    if (subscribers?.size === 0) this.byFilter.delete(filter)
    session.tables?.deleteSubscription(session.key, filter)
  }
}
