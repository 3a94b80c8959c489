import type { Message, QoS } from '../../../mqtt/message'
import type { EngineObserver } from '../../engine'
import type { Limits } from '../limits'
import { encodePlainPublish } from '../protocol/packets'
import { sizeOf, toStored, type StoredMessage } from '../store/stored-message'
import { Delivery, type Tally } from '../store/queue'
import type { Session } from '../store/session'
import { clientIdOf } from '../store/session-key'
import type { Subscribers } from '../store/sessions'
import type { Store } from '../store/store'
import { TopicTree } from '../../../mqtt/topic-tree'

const NOBODY: Subscribers = new Map()
const NO_SPARE_ROOM = { count: 0, bytes: 0 }

const lower = (one: QoS, other: QoS): QoS => (one < other ? one : other)

/** Retains, queues and sends each message in one synchronous step, so none can overtake another. */
export class Router {
  private readonly systemValues = new TopicTree<StoredMessage>()

  constructor(
    private readonly store: Store,
    private readonly limits: Limits,
    private readonly observer: EngineObserver,
  ) {}

  /** `senderKey` names the session whose acknowledgement must wait until the message is safe. */
  publish(message: Message, senderKey: string): void {
    const stored = message.retain ? toStored(message) : undefined
    const fullAt = stored && this.store.retained.put(stored)
    if (fullAt) this.limits.drop(fullAt, clientIdOf(senderKey))
    const queuedOnDisk = this.deliver(message, stored, senderKey)
    if (queuedOnDisk || (message.retain && message.qos > 0)) this.store.journal?.holdBack(senderKey)
    this.observer.published(message)
  }

  /** A `$SYS` value is retained, but is neither saved nor counted among the retained values. */
  publishSystemValue(topic: string, value: string): void {
    const message: Message = { topic, payload: Buffer.from(value), qos: 0, retain: true }
    const stored = toStored(message)
    if (this.systemValues.set(topic, stored)?.bytes !== stored.bytes) {
      this.deliver(message, stored, '')
      this.observer.published(message)
    }
  }

  /** [MQTT-3.3.1-6] A new subscription is sent the retained values that it matches. */
  replayRetained(session: Session, filter: string, qos: QoS): void {
    for (const source of [this.store.retained, this.systemValues]) {
      for (const stored of source.matchedBy(filter)) {
        if (!session.permissions.canRead(stored.topic)) continue
        // There is room to replay every retained value once, on top of the queue's own limits.
        if (!this.hasRoom(session, session.queue.replaying, sizeOf(stored), this.store.retained)) continue
        const delivery = new Delivery(stored, lower(qos, stored.qos), true, true)
        session.enqueue(delivery)
        if (delivery.qos > 0) session.tables?.journal.holdBack(session.key)
      }
    }
  }

  /** Returns whether the message joined a queue that is kept on disk. */
  private deliver(message: Message, stored: StoredMessage | undefined, senderKey: string): boolean {
    const sizeBytes = message.topic.length + message.payload.length
    let plainPacket: Buffer | undefined
    let queuedOnDisk = false
    for (const [session, options] of this.subscribersOf(message.topic, senderKey)) {
      if ((options.nl && session.key === senderKey) || !session.permissions.canRead(message.topic)) continue
      const qos = lower(options.qos, message.qos)
      const retain = message.retain && options.rap === true
      const { writer } = session
      if (qos === 0 && !writer) continue
      if (qos === 0 && !retain && !session.queue.unsent && writer?.congested === false) {
        writer.sendPublish((plainPacket ??= encodePlainPublish(message)))
      } else if (this.hasRoom(session, session.queue.waiting, sizeBytes)) {
        session.enqueue(new Delivery((stored ??= toStored(message)), qos, retain, false))
        queuedOnDisk ||= qos > 0 && session.tables !== undefined
      }
    }
    return queuedOnDisk
  }

  /** [MQTT-3.3.5-1] A client whose subscriptions overlap gets one copy, at the highest QoS of them. */
  private subscribersOf(topic: string, senderKey: string): Subscribers {
    const audiences = this.store.sessions.matching(topic)
    if (audiences.length <= 1) return audiences[0]?.subscribers ?? NOBODY
    const merged: Subscribers = new Map()
    for (const { subscribers } of audiences) {
      for (const [session, options] of subscribers) {
        if (options.nl && session.key === senderKey) continue
        if (options.qos > (merged.get(session)?.qos ?? -1)) merged.set(session, options)
      }
    }
    return merged
  }

  /** Counts the message as dropped if the session's queue has no room for it. */
  private hasRoom(session: Session, queued: Tally, sizeBytes: number, spare = NO_SPARE_ROOM): boolean {
    // An empty queue takes a message of any size, so that the packet limit alone decides what is too large.
    if (queued.count === 0) return true
    const { maxQueuedMessages, maxQueuedBytes } = this.limits.settings
    const tooMany = queued.count >= maxQueuedMessages + spare.count
    if (!tooMany && queued.bytes + sizeBytes <= maxQueuedBytes + spare.bytes) return true
    this.limits.drop(tooMany ? 'maxQueuedMessages' : 'maxQueuedBytes', session.clientId)
    return false
  }
}
