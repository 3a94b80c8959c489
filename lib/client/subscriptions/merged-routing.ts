// Without subscription identifiers, a message does not say which subscription it came by, and brokers differ
// in how many copies they send. So overlapping filters are merged into a wider one, which yields one copy.
import type { IClientSubscribeOptions } from 'mqtt'
import type { IPublishPacket } from 'mqtt-packet'
import { isShared } from '../../mqtt/filters'
import type { Handshake } from '../network/network-connection'
import { cover, overlap } from './filter-algebra'
import { highestQos, TopicNotes, type BrokerSubscription, type SubscribeCause, type Routing } from './routing'
import { both, type Subscription } from './subscription'

const MAY_REPEAT =
  'Messages may arrive twice, because filters overlap and cannot be merged. Use MQTT 5, or a connection with a client id of its own.'

interface Group {
  levels: string[]
  members: Subscription[]
}

/** How a subscription treats a retained value, which the broker sends anew whenever anybody joins its broker subscription. */
interface Replays {
  /** The topics that it has had a message on. Kept only while retained values may still be due. */
  had: TopicNotes | undefined
  /** Values meant for others may come, so it takes only those that `had` shows to be new. */
  wary: boolean
}

function groupByFilter(subscriptions: Subscription[]): Group[] {
  const groups = new Map<string, Group>()
  for (const member of subscriptions) {
    const group = groups.get(member.filter)
    if (group) group.members.push(member)
    else groups.set(member.filter, { levels: member.pattern.split('/'), members: [member] })
  }
  return [...groups.values()]
}

/** Groups whose filters overlap nowhere. */
function merge(subscriptions: Subscription[]): Group[] {
  const wide: Group[] = []
  for (let group of groupByFilter(subscriptions.filter(({ isLiteral }) => !isLiteral))) {
    // A widened filter may overlap groups that its parts did not.
    for (let at; (at = wide.findIndex(({ levels }) => overlap(levels, group.levels))) >= 0;) {
      const [other = group] = wide.splice(at, 1)
      group = { levels: cover(other.levels, group.levels), members: other.members.concat(group.members) }
    }
    wide.push(group)
  }
  const apart = groupByFilter(subscriptions.filter(({ isLiteral }) => isLiteral)).filter((literal) => {
    const covering = wide.find(({ levels }) => overlap(levels, literal.levels))
    covering?.members.push(...literal.members)
    return !covering
  })
  return [...wide, ...apart]
}

export class MergedRouting implements Routing {
  private readonly replays = new WeakMap<Subscription, Replays>()
  private unsettled: Replays[] = []
  /** Those whose live messages come with the retain flag that they were published with. */
  private readonly flagged = new WeakSet<Subscription>()

  constructor(
    private readonly handshake: Handshake,
    private readonly candidates: (topic: string) => Subscription[],
  ) {}

  plan(subscriptions: Subscription[], refused: ReadonlySet<string>): BrokerSubscription[] {
    const shared = groupByFilter(subscriptions.filter(({ filter }) => isShared(filter)))
    const merged = merge(subscriptions.filter(({ filter }) => !isShared(filter)))
    const alone = (group: Group, rivals: Group[]): BrokerSubscription => {
      const filter = group.members[0]?.filter ?? ''
      const isRival = (other: Group): boolean =>
        other !== group && !refused.has(other.members[0]?.filter ?? '') && overlap(other.levels, group.levels)
      return { ...this.planned(filter, group.members), ...(rivals.some(isRival) && { caveat: MAY_REPEAT }) }
    }
    return [
      ...shared.map((group) => alone(group, [...shared, ...merged])),
      ...merged.flatMap(({ levels, members }) => {
        const filter = levels.join('/')
        if (!refused.has(filter)) return [this.planned(filter, members)]
        // The broker's rules may allow each filter, though not the wider one.
        return groupByFilter(members).map((part, _, parts) => alone(part, parts))
      }),
    ]
  }

  request(
    { qos, nl, rap, members, caveat }: BrokerSubscription,
    { joiners, dueRetained }: SubscribeCause,
  ): IClientSubscribeOptions[] {
    const isJoint = joiners.length < members.length || caveat !== undefined
    const due = new Set(dueRetained)
    for (const member of joiners) {
      const isDue = due.has(member)
      const replays = { had: isDue ? new TopicNotes() : undefined, wary: !isDue }
      this.replays.set(member, replays)
      if (isDue) this.unsettled.push(replays)
    }
    for (const member of members) {
      const replays = this.replays.get(member)
      if (replays && isJoint) replays.wary = true
      if (rap || this.handshake.bridgeMode) this.flagged.add(member)
      else this.flagged.delete(member)
    }
    return [{ qos, nl, rap, rh: dueRetained.length > 0 ? 0 : 2 }]
  }

  route(packet: IPublishPacket): Promise<unknown> | undefined {
    let handing: Promise<unknown> | undefined
    for (const member of this.candidates(packet.topic)) {
      if (this.takes(member, packet)) handing = both(handing, member.offer(packet, packet.retain))
    }
    return handing
  }

  settle(): void {
    // Whatever still comes is their own, until somebody else joins.
    for (const replays of this.unsettled) Object.assign(replays, { had: undefined, wary: false })
    this.unsettled = []
  }

  private takes(member: Subscription, { topic, retain }: IPublishPacket): boolean {
    const replays = this.replays.get(member)
    if (!replays) return !retain
    const isNew = replays.had?.note(topic) ?? false
    if (!retain || this.flagged.has(member)) return true
    return !replays.wary || isNew
  }

  private planned(filter: string, members: Subscription[]): BrokerSubscription {
    const isMqtt5 = this.handshake.protocolVersion === 5
    const nl = isMqtt5 && members.every((member) => member.nl)
    // Among several members, the retain flag is needed to tell a retained value from a live message.
    const rap = isMqtt5 && members.length === 1 && members.every((member) => member.rap)
    return { filter, qos: highestQos(members), nl, rap, members }
  }
}
