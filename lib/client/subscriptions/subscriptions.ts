import type { IPublishPacket } from 'mqtt-packet'
import type { QoS } from '../../mqtt/message'
import { isEmbeddedEngine } from '../managed-broker'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import { IdentifiedRouting } from './identified-routing'
import { MergedRouting } from './merged-routing'
import { isRefusal, knownRefusal, outcomeOf } from './outcomes'
import type { BrokerSubscription, Routing, SessionFilter } from './routing'
import type { SessionRecord } from './session-record'
import type { Subscription } from './subscription'
import { SubscriptionIndex } from './subscription-index'

// MQTT does not mark the last retained value of a subscription. After this long without one, it has come.
const REPLAY_QUIET_MS = 10_000

/** What lasts for one network connection. */
interface Subscribing {
  network: NetworkConnection
  handshake: Handshake
  /** Those that have been subscribed on it. */
  served: WeakSet<Subscription>
  /** The latest plan, by filter. */
  plannedSubscriptions: Map<string, BrokerSubscription>
  refused: Set<string>
  unanswered: Set<Promise<void>>
}

/** Keeps the broker's subscriptions in step with those that are wanted, and routes what arrives. */
export class Subscriptions {
  private readonly wanted = new SubscriptionIndex()
  /** What the broker's session holds. The QoS is absent until it has been asked for on this connection. */
  private atBroker = new Map<string, SessionFilter & { qos?: QoS }>()
  private subscribing: Subscribing | undefined
  private routing: Routing | undefined
  private changed = false
  private isEmbeddedEngine = false
  private quiet: NodeJS.Timeout | undefined

  constructor(private readonly record: SessionRecord | undefined) {}

  /** Before the first connection. */
  async recall(): Promise<void> {
    if (this.routing) return
    for (const saved of (await this.record?.load()) ?? []) this.atBroker.set(saved.filter, saved)
  }

  add(subscription: Subscription): void {
    subscription.adaptTo(this.isEmbeddedEngine)
    this.wanted.add(subscription)
    this.changed = true
  }

  remove(subscription: Subscription): void {
    subscription.cancelled = true
    this.wanted.remove(subscription)
    this.changed = true
  }

  attach(network: NetworkConnection, handshake: Handshake): void {
    this.isEmbeddedEngine = isEmbeddedEngine(handshake)
    for (const subscription of this.wanted.all) subscription.adaptTo(this.isEmbeddedEngine)
    const { candidates } = this.wanted
    const hasIds =
      handshake.protocolVersion === 5 && handshake.limits.subscriptionIdentifiersAvailable !== false
    this.routing = hasIds ? new IdentifiedRouting(candidates) : new MergedRouting(handshake, candidates)
    this.subscribing = {
      network,
      handshake,
      served: new WeakSet(),
      plannedSubscriptions: new Map(),
      refused: new Set(),
      unanswered: new Set(),
    }
    const kept = handshake.resumed ? [...this.atBroker.values()] : []
    this.atBroker = new Map(kept.map(({ qos, ...held }) => [held.filter, held]))
    this.changed = true
    this.sync()
  }

  async detach(): Promise<void> {
    clearTimeout(this.quiet)
    this.subscribing = this.quiet = undefined
    for (const subscription of this.wanted.all) subscription.outcome = undefined
    await this.record?.flush()
  }

  route(packet: IPublishPacket): Promise<unknown> | undefined {
    // A stream of live messages may carry the flag too, which only keeps the bounded notes for longer.
    if (packet.retain) this.quiet?.refresh()
    return this.routing?.route(packet)
  }

  /** Resolves when the broker has answered all that it was asked, or the connection has closed. */
  async answered(): Promise<void> {
    while (this.subscribing?.unanswered.size) await Promise.all(this.subscribing.unanswered)
  }

  /** Tells the broker what has changed. */
  sync(): void {
    const { subscribing, routing } = this
    if (!this.changed || !subscribing || !routing) return
    this.changed = false
    const plannedSubscriptions = routing.plan(this.wanted.all, subscribing.refused)
    subscribing.plannedSubscriptions = new Map(
      plannedSubscriptions.map((planned) => [planned.filter, planned]),
    )
    for (const planned of plannedSubscriptions) this.provide(planned, subscribing, routing)
    for (const subscription of this.wanted.all) subscribing.served.add(subscription)
    this.prune(subscribing)
    this.record?.save(this.atBroker)
  }

  private provide(planned: BrokerSubscription, subscribing: Subscribing, routing: Routing): void {
    const { filter, nl, rap, members } = planned
    const qos = Math.min(planned.qos, subscribing.handshake.limits.maximumQoS ?? 2) as QoS
    const before = this.atBroker.get(filter)
    const joiners = members.filter((member) => !subscribing.served.has(member))
    const hasOtherOptions = before !== undefined && (before.nl !== nl || before.rap !== rap)
    const isAsWanted = before
      ? before.qos === qos && !hasOtherOptions
      : subscribing.refused.has(filter) && members.every(({ outcome }) => outcome)
    if (isAsWanted && joiners.length === 0) return

    // Mosquitto keeps a subscription's first options when it is asked for again.
    if (hasOtherOptions) this.expect(subscribing, subscribing.network.unsubscribe(filter))
    const wasKept = before !== undefined && before.qos === undefined
    const dueRetained = joiners.filter(({ rh }) => rh === 0 || (rh === 1 && !wasKept))
    const requests = routing.request({ ...planned, qos }, { joiners, dueRetained })
    // A bridge below MQTT 5 cannot tell a replay from a live message, so it must not cause one for nothing.
    const isInForce =
      subscribing.handshake.bridgeMode && wasKept && before.granted === qos && dueRetained.length === 0
    const knownCode = isInForce ? qos : knownRefusal(filter, subscribing.handshake)
    const codes = requests.map((options) =>
      Promise.resolve(knownCode ?? subscribing.network.subscribe(filter, options)),
    )
    this.atBroker.set(filter, { filter, nl, rap, qos })
    this.expect(
      subscribing,
      Promise.all(codes).then((answers) => this.conclude(subscribing, filter, answers.at(-1))),
    )
  }

  private conclude(subscribing: Subscribing, filter: string, code: number | undefined): void {
    const planned = subscribing.plannedSubscriptions.get(filter)
    if (this.subscribing !== subscribing || !planned || code === undefined) return
    clearTimeout(this.quiet)
    this.quiet = setTimeout(() => this.routing?.settle(), REPLAY_QUIET_MS)
    let { members } = planned
    const held = this.atBroker.get(filter)
    if (held) held.granted = code
    if (isRefusal(code)) {
      this.atBroker.delete(filter)
      // Members with a narrower filter get another chance, with their own.
      const others = subscribing.refused.has(filter)
        ? []
        : members.filter((member) => member.filter !== filter)
      subscribing.refused.add(filter)
      for (const member of others) if (!member.outcome) subscribing.served.delete(member)
      members = members.filter((member) => !others.includes(member))
      this.changed ||= others.length > 0
    }
    for (const member of members) {
      member.outcome = outcomeOf(member, planned, code)
      member.receiver.answered?.(member.outcome)
    }
    this.record?.save(this.atBroker)
    if (isRefusal(code)) this.sync()
  }

  /** A filter is given up only once those that replace it are in force, so that no message falls between. */
  private prune(subscribing: Subscribing): void {
    if (this.subscribing !== subscribing || subscribing.unanswered.size > 0) return
    for (const [filter, kept] of this.atBroker) {
      if (subscribing.plannedSubscriptions.has(filter)) continue
      this.atBroker.delete(filter)
      const leaving = subscribing.network.unsubscribe(filter).then((isAnswered) => {
        if (!isAnswered && !this.atBroker.has(filter)) this.atBroker.set(filter, kept)
        this.record?.save(this.atBroker)
      })
      this.expect(subscribing, leaving)
    }
  }

  private expect(subscribing: Subscribing, answer: Promise<unknown>): void {
    const awaited = answer.then(() => {
      subscribing.unanswered.delete(awaited)
      this.prune(subscribing)
    })
    subscribing.unanswered.add(awaited)
  }
}
