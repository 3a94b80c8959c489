// Without subscription identifiers, a message does not say which subscription it came by. So a filter that lies
// within another is served by that one. None is ever widened, because a broker's rules may forbid the wider one.
import { matches } from '../../mqtt/filters'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import type { ReceivedPublish } from '../network/packets'
import { Copies } from './copies'
import { contains, overlap } from './filter-algebra'
import { Replays } from './replays'
import { highestQos, TopicNotes } from './routing'
import type { BrokerSubscription, Routing, SubscribeCause, SubscribeRequest } from './routing'
import { both, type Subscription } from './subscription'

const MAY_REPEAT =
  'Messages may arrive twice, because a shared subscription overlaps another. Use MQTT 5, or a connection with a client id of its own.'

interface Group {
  filter: string
  levels: string[]
  members: Subscription[]
}

export interface MergedRoutingContext {
  network: NetworkConnection
  handshake: Handshake
  candidates(topic: string): Subscription[]
  /** Whether the broker has answered all changes of subscriptions. */
  isSteady(): boolean
  broker: { sendsOnce: boolean }
}

function groupByFilter(subscriptions: Subscription[]): Group[] {
  const groups = new Map<string, Group>()
  for (const member of subscriptions) {
    const { filter, pattern } = member
    const group = groups.get(filter)
    if (group) group.members.push(member)
    else groups.set(filter, { filter, levels: pattern.split('/'), members: [member] })
  }
  return [...groups.values()]
}

/** Groups of which none lies within another, gathered into sets that overlap no other set. */
function merge(subscriptions: Subscription[]): Group[][] {
  let wide: Group[] = []
  const isAbsorbed = (group: Group, by: Group[]): boolean =>
    by.find(({ levels }) => contains(levels, group.levels))?.members.push(...group.members) !== undefined
  for (const group of groupByFilter(subscriptions.filter(({ isLiteral }) => !isLiteral)))
    if (!isAbsorbed(group, wide)) wide = [...wide.filter((other) => !isAbsorbed(other, [group])), group]
  const literals = groupByFilter(subscriptions.filter(({ isLiteral }) => isLiteral))
  const apart = literals.filter((literal) => !isAbsorbed(literal, wide))

  const sets = new Set<Group[]>()
  for (const group of wide) {
    const touched = [...sets].filter((set) => set.some(({ levels }) => overlap(levels, group.levels)))
    for (const set of touched) sets.delete(set)
    sets.add([...touched.flat(), group])
  }
  return [...sets, ...apart.map((group) => [group])]
}

export class MergedRouting implements Routing {
  private readonly replays: Replays
  private readonly copies: Copies
  /** The filters at the broker that overlap another. */
  private overlapping: string[] = []
  /** For those that are due retained values, the topics that each has had a message on. */
  private had = new WeakMap<Subscription, TopicNotes>()
  /** Recent joiners that want no retained values. */
  private undue = new WeakSet<Subscription>()
  /** Those whose live messages come with the retain flag that they were published with. */
  private readonly flagged = new WeakSet<Subscription>()

  constructor(private readonly context: MergedRoutingContext) {
    this.replays = new Replays(context.network, (topic) =>
      context.candidates(topic).some((member) => this.flagged.has(member) && matches(member.pattern, topic)),
    )
    this.copies = new Copies(context.network, context.broker, (packet) => this.deliver(packet, 'live'))
  }

  plan(subscriptions: Subscription[], refused: ReadonlySet<string>): BrokerSubscription[] {
    const isApart = ({ filter, isShared }: Subscription): boolean => isShared || refused.has(filter)
    const apart = groupByFilter(subscriptions.filter(isApart))
    const sets = merge(subscriptions.filter((member) => !isApart(member)))
    this.overlapping = sets.flatMap((set) => (set.length > 1 ? set.map(({ filter }) => filter) : []))
    const inForce = [...apart.filter(({ filter }) => !refused.has(filter)), ...sets.flat()]
    const hasRival = (group: Group): boolean =>
      inForce.some((other) => other !== group && overlap(other.levels, group.levels))
    return [
      ...apart.flatMap((group) =>
        this.planned([group]).map((planned) =>
          hasRival(group) ? { ...planned, caveat: MAY_REPEAT } : planned,
        ),
      ),
      ...sets.flatMap((set) => this.planned(set)),
    ]
  }

  request(planned: BrokerSubscription, { joiners, dueRetained }: SubscribeCause): SubscribeRequest {
    const { filter, qos, nl, rap, members } = planned
    const { protocolVersion, bridgeMode } = this.context.handshake
    const due = new Set(dueRetained)
    for (const member of joiners) {
      if (due.has(member)) this.had.set(member, new TopicNotes())
      else this.undue.add(member)
    }
    for (const member of members) {
      if (rap || bridgeMode) this.flagged.add(member)
      else this.flagged.delete(member)
    }
    const options = [{ qos, nl, rap, rh: due.size > 0 ? 0 : 2 }]
    if (members.some(({ isShared }) => isShared) || (protocolVersion === 5 && due.size === 0))
      return { options }
    const isJoint = !bridgeMode && (joiners.length < members.length || this.overlapping.includes(filter))
    const replay = this.replays.expect(filter, isJoint)
    return { options, ...(isJoint && { replayed: () => this.replays.finish(replay) }) }
  }

  route(packet: ReceivedPublish): Promise<unknown> | undefined {
    const { overlapping, context } = this
    const kind = this.replays.kindOf(packet)
    if (kind !== 'live' || overlapping.length === 0 || context.broker.sendsOnce)
      return this.deliver(packet, kind)
    const filters = overlapping.filter((filter) => matches(filter, packet.topic)).length
    return this.copies.receive(packet, filters, context.isSteady())
  }

  settle(): void {
    this.replays.forget()
    this.had = new WeakMap()
    this.undue = new WeakSet()
  }

  private deliver(packet: ReceivedPublish, kind: 'live' | 'late' | 'awaited'): Promise<unknown> | undefined {
    let handing: Promise<unknown> | undefined
    for (const member of this.context.candidates(packet.topic)) {
      const isNew = this.had.get(member)?.note(packet.topic) ?? false
      const takes =
        kind === 'live' || isNew || this.flagged.has(member) || (kind === 'late' && !this.undue.has(member))
      if (takes) handing = both(handing, member.offer(packet, packet.retain))
      else packet.isMatched = true
    }
    return handing
  }

  /** A broker that sends one copy may take its options from any filter that matches, so all of a set have the same. */
  private planned(set: Group[]): BrokerSubscription[] {
    const all = set.flatMap(({ members }) => members)
    const isMqtt5 = this.context.handshake.protocolVersion === 5
    const nl = isMqtt5 && all.every((member) => member.nl)
    // Among several members, the retain flag is needed to tell a retained value from a live message.
    const rap = isMqtt5 && all.length === 1 && all.every((member) => member.rap)
    return set.map(({ filter, members }) => ({ filter, qos: highestQos(all), nl, rap, members }))
  }
}
