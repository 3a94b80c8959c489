import { encodeAcknowledgement } from '../../mqtt/publish'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import type { QueuedPublish } from './sender-queue'

/** The ids up to this one are for QoS 2, and those above it for QoS 1. */
const MAX_QOS2_WINDOW = 1_000
/** Those above are for subscribing. */
export const LAST_MESSAGE_ID = 0xbfff
// MQTT 3 cannot say how many unfinished QoS 2 messages a broker takes. With 20, Mosquitto drops any more at QoS 1 or 2.
const UNSTATED_QOS2_WINDOW = 20
const MAX_RESERVED_SHARE = 0.2
// A broker may hang up on the release of an id that it does not know.
const MAX_INTERRUPTED_RELEASES = 3

/**
 * The messages that the broker may know by an id, and the windows that limit them.
 *
 * [MQTT-4.3.3-2] A broker takes a QoS 2 message for a repeat, and drops it, if its id has not been released. A
 * lasting session may hold such ids from before a crash, or from messages that were given up. So QoS 2 keeps
 * to a few ids, and in a resumed session all of them are released before the first is used.
 */
export class Unacknowledged {
  readonly byId = new Map<number, QueuedPublish>()
  /** How many await their answer on the present connection. */
  inflightCount = 0
  /** How many senders may want room in the windows. */
  senders = 0
  private readonly last = { 1: 0, 2: 0 }
  private qos2Ids = 0
  private qos2Inflight = 0
  private window = 0
  private qos2Window = 0
  /** The ids whose PUBCOMP is awaited. Undefined until they have been released. */
  private releasing: Set<number> | undefined
  private interruptedReleases = 0

  attach({ limits, protocolVersion, resumed }: Handshake, maxInflight: number): void {
    this.window = Math.min(maxInflight, limits.receiveMaximum ?? Infinity)
    this.qos2Window = Math.min(this.window, protocolVersion === 5 ? MAX_QOS2_WINDOW : UNSTATED_QOS2_WINDOW)
    this.interruptedReleases = this.isReleasing ? this.interruptedReleases + 1 : 0
    this.releasing = resumed && this.interruptedReleases < MAX_INTERRUPTED_RELEASES ? undefined : new Set()
  }

  get inflight(): QueuedPublish[] {
    return [...this.byId.values()].filter(({ isInflight }) => isInflight)
  }

  get isReleasing(): boolean {
    return this.releasing !== undefined && this.releasing.size > 0
  }

  /** Releases the old QoS 2 ids of a resumed session, unless that has been done. */
  releaseOldIds(network: NetworkConnection): void {
    if (this.releasing) return
    const ids = Array.from({ length: this.qos2Window }, (_, index) => index + 1)
    this.releasing = new Set(ids.filter((id) => !this.byId.has(id)))
    for (const id of this.releasing) network.write(encodeAcknowledgement('pubrel', id))
  }

  /** Without an id, it stops waiting for all. */
  released(id?: number): void {
    if (id === undefined) this.releasing?.clear()
    else this.releasing?.delete(id)
  }

  /** The last places are kept for senders that have none, so that one whose messages are stuck holds up no other. */
  hasRoomFor({ message: { qos }, id, queue, sentAt }: QueuedPublish): boolean {
    if (qos === 0) return true
    const mayTakeReserve = queue.unacknowledged === 0
    if (this.inflightCount >= this.window - (mayTakeReserve || id > 0 ? 0 : this.reserveOf(this.window)))
      return false
    if (this.qos2Inflight >= this.qos2Window) return false
    if (id > 0) return true
    if (qos === 1) return this.byId.size < LAST_MESSAGE_ID - MAX_QOS2_WINDOW
    const reserve = mayTakeReserve || sentAt > 0 ? 0 : this.reserveOf(this.qos2Window)
    return !this.isReleasing && this.qos2Ids < this.qos2Window - reserve
  }

  /** Gives a message an id, unless it has one. There must be room for it. */
  assignId(entry: QueuedPublish): void {
    const { qos } = entry.message
    if (qos === 0 || entry.id > 0) return
    const offset = qos === 2 ? 0 : MAX_QOS2_WINDOW
    const count = qos === 2 ? this.qos2Window : LAST_MESSAGE_ID - MAX_QOS2_WINDOW
    const { last } = this
    do last[qos] = (last[qos] % count) + 1
    while (this.byId.has(offset + last[qos]))
    this.byId.set((entry.id = offset + last[qos]), entry)
    entry.queue.unacknowledged++
    if (qos === 2) this.qos2Ids++
  }

  sent(entry: QueuedPublish): void {
    entry.isInflight = true
    this.inflightCount++
    if (entry.message.qos === 2) this.qos2Inflight++
  }

  /** It keeps its id. Returns whether it was in flight. */
  stopWaitingFor(entry: QueuedPublish): boolean {
    if (!entry.isInflight) return false
    entry.isInflight = false
    this.inflightCount--
    if (entry.message.qos === 2) this.qos2Inflight--
    return true
  }

  freeId(entry: QueuedPublish): void {
    if (entry.id === 0) return
    this.byId.delete(entry.id)
    entry.id = 0
    entry.queue.unacknowledged--
    if (entry.message.qos === 2) this.qos2Ids--
  }

  private reserveOf(window: number): number {
    return Math.max(0, Math.min(this.senders - 1, window - 1, Math.ceil(window * MAX_RESERVED_SHARE)))
  }
}
