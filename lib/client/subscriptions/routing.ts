import type { QoS } from '../../mqtt/message'
import type { ReceivedPublish, SubscribeOptions } from '../network/packets'
import type { Subscription } from './subscription'

/** What the broker's session holds for a filter. */
export interface SessionFilter {
  filter: string
  nl: boolean
  rap: boolean
  /** The QoS of its last SUBACK. */
  granted?: number | undefined
}

/** One subscription at the broker, and those of ours that it serves. */
export interface BrokerSubscription extends Omit<SessionFilter, 'granted'> {
  qos: QoS
  members: Subscription[]
  /** Set if messages may reach its members twice, or unwanted. */
  caveat?: string
}

/** Why a broker subscription is being asked for. */
export interface SubscribeCause {
  /** Members that have not been subscribed on this connection before. */
  joiners: Subscription[]
  /** The joiners that are due the retained values. */
  dueRetained: Subscription[]
}

export interface SubscribeRequest {
  /** Of the SUBSCRIBE packets to send, in order. */
  options: SubscribeOptions[]
  /** Called after the last SUBACK. Resolves when the retained values have come. */
  replayed?(): Promise<void>
}

/** A way of serving overlapping subscriptions over one connection, so that each seems to be alone on it. */
export interface Routing {
  /** The broker subscriptions to have. `refused` are filters that the broker has refused on this connection. */
  plan(subscriptions: Subscription[], refused: ReadonlySet<string>): BrokerSubscription[]
  request(planned: BrokerSubscription, cause: SubscribeCause): SubscribeRequest
  route(packet: ReceivedPublish): Promise<unknown> | undefined
  /** No retained value has come for a good while, so what was noted to tell them apart can go. */
  settle(): void
}

export function highestQos(members: { qos: QoS }[]): QoS {
  return members.reduce<QoS>((highest, { qos }) => (qos > highest ? qos : highest), 0)
}

const MAX_NOTED_TOPICS = 50_000

/** A set of topics that stops growing at a limit, and then says so. */
export class TopicNotes {
  private readonly topics = new Set<string>()

  get isFull(): boolean {
    return this.topics.size >= MAX_NOTED_TOPICS
  }

  /** Returns whether the topic had not been noted before. */
  note(topic: string): boolean {
    if (this.topics.has(topic)) return false
    if (!this.isFull) this.topics.add(topic)
    return true
  }
}
