import { Readable } from 'node:stream'
import type { Message } from '../../../mqtt/message'
import { asRetainedMessage, payloadOf, toStored } from './stored-message'
import { Delivery } from './queue'
import type { Session, SubscriptionOptions } from './session'
import type { Store } from './store'

export interface ClientRef {
  id: string
}

export type Subscription = SubscriptionOptions & { topic: string }

export interface PacketRef {
  messageId: number
}

type Packet = Message & { brokerId?: string; brokerCounter?: number }
type Will = Packet & { clientId?: string }
type Progress = PacketRef & ({ cmd: 'pubrel' } | (Packet & { cmd: 'publish' }))

// Made once: Aedes asks for every new QoS 2 publish, and a stack trace is costly.
const NO_SUCH_PACKET = new Error('no such packet')

/* eslint-disable @typescript-eslint/require-await -- The interface is asynchronous, and the store is not. */

/** The store, behind the interface of `aedes-persistence`. A client's id is the key of its session. */
export class Persistence {
  broker = { id: '' }
  // The interface hands a packet back as it was given. What the store has no use for lasts for one run.
  private readonly queuedAs = new WeakMap<Delivery, Packet>()
  private readonly receivedAs = new Map<string, Packet & PacketRef>()
  private readonly wills = new Map<string, Will>()

  constructor(protected readonly store: Store) {}

  async setup(broker: { id: string }): Promise<void> {
    this.broker = broker
  }

  async destroy(): Promise<void> {
    this.store.journal?.close()
  }

  async storeRetained(packet: Packet): Promise<void> {
    this.store.retained.put(toStored(packet))
  }

  createRetainedStream(filter: string): Readable {
    return this.createRetainedStreamCombi([filter])
  }

  createRetainedStreamCombi(filters: string[]): Readable {
    const storedMessages = filters.flatMap((filter) => this.store.retained.matchedBy(filter))
    return Readable.from(
      storedMessages.map((stored) => ({ cmd: 'publish', id: this.broker.id, ...asRetainedMessage(stored) })),
    )
  }

  async addSubscriptions({ id }: ClientRef, subscriptions: Subscription[]): Promise<void> {
    for (const { topic, ...options } of subscriptions)
      this.store.sessions.subscribe(this.session(id), topic, options)
  }

  async removeSubscriptions({ id }: ClientRef, filters: string[]): Promise<void> {
    const session = this.store.sessions.get(id)
    if (session) for (const filter of filters) this.store.sessions.unsubscribe(session, filter)
  }

  cleanSubscriptions(client: ClientRef): Promise<void> {
    return this.removeSubscriptions(client, [
      ...(this.store.sessions.get(client.id)?.subscriptions.keys() ?? []),
    ])
  }

  async subscriptionsByClient({ id }: ClientRef): Promise<Subscription[]> {
    const subscriptions = this.store.sessions.get(id)?.subscriptions ?? []
    return [...subscriptions].map(([topic, options]) => ({ topic, ...options }))
  }

  async subscriptionsByTopic(topic: string): Promise<(Subscription & { clientId: string })[]> {
    return this.store.sessions
      .matching(topic)
      .flatMap(({ filter, subscribers }) =>
        [...subscribers]
          .filter(([session, { qos }]) => session.persistent && qos > 0)
          .map(([session, options]) => ({ clientId: session.key, topic: filter, ...options })),
      )
  }

  async countOffline(): Promise<{ subsCount: number; clientsCount: number }> {
    const sessions = this.subscribedSessions()
    const subscriptions = sessions.flatMap((session) => [...session.subscriptions.values()])
    return { subsCount: subscriptions.filter(({ qos }) => qos > 0).length, clientsCount: sessions.length }
  }

  getClientList(filter: string): Readable {
    const sessions = this.subscribedSessions().filter((session) => session.subscriptions.has(filter))
    return Readable.from(sessions.map((session) => session.key))
  }

  outgoingEnqueue(subscription: { clientId: string }, packet: Packet): Promise<void> {
    return this.outgoingEnqueueCombi([subscription], packet)
  }

  async outgoingEnqueueCombi(subscriptions: { clientId: string }[], packet: Packet): Promise<void> {
    for (const { clientId } of subscriptions) {
      const delivery = new Delivery(
        toStored({ ...packet, payload: Buffer.from(packet.payload) }),
        packet.qos,
        packet.retain,
        false,
      )
      this.queuedAs.set(delivery, { ...packet })
      this.session(clientId).enqueue(delivery)
    }
  }

  async outgoingUpdate({ id }: ClientRef, packet: Progress): Promise<void> {
    const session = this.session(id)
    if (packet.cmd === 'pubrel') {
      // [MQTT-4.3.3-1] A PUBREC is answered even if its message is not known.
      const delivery = session.queue.find(packet.messageId)
      if (delivery) session.release(delivery)
      return
    }
    const delivery = session.queue.all().find((queued) => {
      const given = this.queuedAs.get(queued)
      return given?.brokerId === packet.brokerId && given?.brokerCounter === packet.brokerCounter
    })
    if (!delivery) throw NO_SUCH_PACKET
    session.putInFlight(delivery, packet.messageId)
  }

  async outgoingClearMessageId({ id }: ClientRef, { messageId }: PacketRef): Promise<object | undefined> {
    const delivery = this.store.sessions.get(id)?.acknowledge(messageId)
    return delivery && this.packetOf(delivery)
  }

  outgoingStream({ id }: ClientRef): Readable {
    return Readable.from(
      this.store.sessions
        .get(id)
        ?.queue.all()
        .map((delivery) => this.packetOf(delivery)) ?? [],
    )
  }

  async incomingStorePacket({ id }: ClientRef, packet: Packet & PacketRef): Promise<void> {
    const { length, ...fields } = packet as typeof packet & { length?: number }
    this.receivedAs.set(`${packet.messageId} ${id}`, fields)
    this.session(id).addReceipt(packet.messageId)
  }

  async incomingGetPacket({ id }: ClientRef, { messageId }: PacketRef): Promise<PacketRef> {
    if (!this.store.sessions.get(id)?.hasReceipt(messageId)) throw NO_SUCH_PACKET
    return this.receivedAs.get(`${messageId} ${id}`) ?? { messageId }
  }

  async incomingDelPacket({ id }: ClientRef, { messageId }: PacketRef): Promise<void> {
    this.receivedAs.delete(`${messageId} ${id}`)
    this.store.sessions.get(id)?.deleteReceipt(messageId)
  }

  async cleanIncoming({ id }: ClientRef): Promise<void> {
    this.store.sessions.get(id)?.clearReceipts()
  }

  /** Wills are not saved: one belongs to a connection, and no connection outlives the broker. */
  async putWill({ id }: ClientRef, will: Will): Promise<void> {
    this.wills.set(id, Object.assign(will, { clientId: id, brokerId: this.broker.id }))
  }

  async getWill({ id }: ClientRef): Promise<Will | undefined> {
    return this.wills.get(id)
  }

  async delWill({ id }: ClientRef): Promise<Will | undefined> {
    const will = this.wills.get(id)
    this.wills.delete(id)
    return will
  }

  streamWill(livingBrokers: Record<string, number> = {}): Readable {
    return Readable.from([...this.wills.values()].filter(({ brokerId = '' }) => !livingBrokers[brokerId]))
  }

  private session(key: string): Session {
    const { sessions } = this.store
    return sessions.get(key) ?? sessions.open(key, true, undefined)
  }

  private subscribedSessions(): Session[] {
    return [...this.store.sessions.all()].filter(
      (session) => session.persistent && session.subscriptions.size > 0,
    )
  }

  private packetOf(delivery: Delivery): object {
    const { stored, qos, retain, packetId: messageId } = delivery
    if (delivery.released) return { cmd: 'pubrel', messageId }
    const { payload = payloadOf(stored), brokerId, brokerCounter } = this.queuedAs.get(delivery) ?? {}
    return {
      cmd: 'publish',
      topic: stored.topic,
      payload,
      qos,
      retain,
      dup: false,
      brokerId,
      brokerCounter,
      messageId,
    }
  }
}
