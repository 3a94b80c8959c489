import { toError } from '../../base/errors'
import { PACKET_TYPE } from '../../mqtt/framing'
import { encodeAcknowledgement } from '../../mqtt/publish'
import { isFailure, REASON } from '../../mqtt/reason-codes'
import { isEmbeddedEngine } from '../managed-broker'
import type { OutgoingMessage, Settle } from '../message'
import type { HungUp } from '../network/causes'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import type { Reason } from '../network/reasons'
import type { ConnectionOptions } from '../options'
import { AckDeadline } from './ack-deadline'
import type { PublishEncoder } from './publish-packet'
import { Schedule } from './schedule'
import type { QueuedPublish, Sender } from './sender-queue'
import { HANG_UPS_TO_SUSPECT, Setbacks, unconfirmed, Unsent } from './setbacks'
import { Unacknowledged } from './unacknowledged'

// A suspect waits this long on a new connection, so that a broker that hangs up anyway is not held against it.
const PROBATION_MS = 300

interface Sending {
  network: NetworkConnection
  handshake: Handshake
  encoder: PublishEncoder
  deadline: AckDeadline
  probation: NodeJS.Timeout | undefined
  /** A broker of ours keeps answers back. */
  isStalled?: boolean
}

const isSuspect = ({ hangUps }: QueuedPublish): boolean => hangUps >= HANG_UPS_TO_SUSPECT

/** Sends each sender's messages in order, within the broker's limits, and again until they are acknowledged. */
export class Outbox {
  private readonly schedule: Schedule
  private readonly setbacks: Setbacks
  private readonly unacknowledged = new Unacknowledged()
  private sending: Sending | undefined
  private pumping = false
  /** It is under way, and nothing else may be. */
  private suspect: QueuedPublish | undefined
  private onEmpty: (() => void)[] = []

  constructor(
    private readonly options: ConnectionOptions,
    private readonly counts: { messagesOut: number },
    private readonly published: (message: OutgoingMessage) => void,
  ) {
    this.schedule = new Schedule(options.rateLimit, () => this.pump())
    this.setbacks = new Setbacks(options.ackTimeoutMs)
  }

  get size(): number {
    return this.schedule.size + this.unacknowledged.inflightCount
  }

  get isAwaitingAnswers(): boolean {
    return this.unacknowledged.inflightCount > 0
  }

  /** Whether a message under way has been so at an earlier hang-up too. */
  get hasSuspects(): boolean {
    return this.unacknowledged.inflight.some(({ hangUps }) => hangUps > 0)
  }

  /** Counts a sender that comes or goes, so that the others leave it room. */
  countSender(change: 1 | -1): void {
    this.unacknowledged.senders += change
  }

  add(message: OutgoingMessage, sender: Sender, settle: Settle, place: 'first' | 'last' = 'last'): void {
    if (this.schedule.push(message, sender, settle, place)) this.pump()
  }

  /** Sends a message of QoS 0 if it need not wait, and returns whether it did. Throws if it cannot be sent at all. */
  sendAtOnce(message: OutgoingMessage, sender: Sender): boolean {
    const { sending, schedule } = this
    if (!sending || this.suspect || sending.network.congested) return false
    if (!schedule.isClearFor(schedule.queueOf(sender))) return false
    sending.network.write(
      sending.encoder.encode(sender.adapt?.(message, sending.handshake, 0) ?? message, 0, false),
    )
    this.published(message)
    this.counts.messagesOut++
    return true
  }

  emptied(): Promise<void> {
    return new Promise((resolve) => (this.size === 0 ? resolve() : this.onEmpty.push(resolve)))
  }

  /** Nothing is sent before the next `pump`. */
  attach(network: NetworkConnection, handshake: Handshake, encoder: PublishEncoder): void {
    const { unacknowledged, options } = this
    const timing = { timeoutMs: options.ackTimeoutMs, isMqtt5: handshake.protocolVersion === 5 }
    const deadline = new AckDeadline(network, unacknowledged, timing, {
      overdue: (entries) => this.overdue(entries, sending),
      released: () => this.pump(),
    })
    const probation = setTimeout(() => {
      sending.probation = undefined
      this.pump()
    }, PROBATION_MS)
    const sending: Sending = { network, handshake, encoder, deadline, probation }
    unacknowledged.attach(handshake, options.maxInflight)
    for (const entry of handshake.resumed ? [] : [...unacknowledged.byId.values()]) {
      unacknowledged.freeId(entry)
      if (!entry.received) continue
      // [MQTT-4.3.3-6] The session has gone, and the broker would take the message for a new one.
      this.schedule.take(entry)
      this.finish(entry, unconfirmed(entry))
    }
    this.schedule.start()
    this.sending = sending
  }

  /** `hangUp` is set if a message may have made the broker end the connection, and `isOnlyCause` if nothing else. */
  detach(cause: Error, hangUp: HungUp | undefined, isOnlyCause: boolean): void {
    const { suspect } = this
    clearTimeout(this.sending?.probation)
    this.sending?.deadline.stop()
    this.schedule.stop()
    this.sending = this.suspect = undefined
    for (const entry of this.unacknowledged.inflight) {
      this.unacknowledged.stopWaitingFor(entry)
      this.retryUnless(entry, hangUp && this.setbacks.hungUp(entry, hangUp, isOnlyCause && entry === suspect))
    }
    const lost = new Error(
      `The connection was lost before the broker confirmed the message: ${cause.message}`,
    )
    this.giveBack(({ waitsOffline }) => !waitsOffline, lost)
  }

  /** Gives back the messages that are not under way: those of one sender, or all. */
  withdraw(reason: string, sender?: Sender): void {
    this.giveBack((owner) => !sender || owner === sender, new Unsent(reason))
  }

  /** Call `pump` once no more have come. */
  acknowledged(type: number, id: number, reason: Reason): void {
    const { sending, unacknowledged } = this
    const entry = unacknowledged.byId.get(id)
    if (!sending) return
    if (!entry) {
      if (type === PACKET_TYPE.pubcomp) unacknowledged.released(id)
      else sending.deadline.answeredTwice()
    } else if (type !== PACKET_TYPE.pubcomp || entry.received) {
      this.answered(entry, type, reason, sending)
    }
  }

  pump(): void {
    // Settling a message may add the next one.
    if (this.pumping) return
    this.pumping = true
    try {
      const now = this.schedule.size > 0 ? performance.now() : 0
      while (this.sending && this.schedule.size > 0 && this.sendNext(this.sending, now));
    } finally {
      this.pumping = false
    }
    if (this.onEmpty.length > 0 && this.size === 0) for (const resolve of this.onEmpty.splice(0)) resolve()
  }

  private readonly mayGo = (entry: QueuedPublish): boolean => {
    const { sending, unacknowledged } = this
    if (!sending) return false
    if (isSuspect(entry) && (sending.probation ?? (sending.isStalled && this.isAwaitingAnswers))) return false
    if (entry.message.qos === 2 && entry.id === 0) {
      unacknowledged.releaseOldIds(sending.network)
      sending.deadline.start()
    }
    return unacknowledged.hasRoomFor(entry)
  }

  private sendNext(sending: Sending, now: number): boolean {
    if (this.suspect || sending.network.congested) return false
    const entry = this.schedule.next(now, this.mayGo)
    if (!entry || (isSuspect(entry) && this.isAwaitingAnswers)) return false
    this.schedule.take(entry)
    this.schedule.sent(entry, now)
    try {
      this.transmit(entry, sending)
    } catch (error) {
      this.finish(entry, toError(error))
      return true
    }
    if (entry.id === 0) this.finish(entry)
    else this.awaitAnswer(entry, sending)
    return true
  }

  private transmit(entry: QueuedPublish, { network, encoder, handshake }: Sending): void {
    const { message, queue, hangUps } = entry
    const dup = entry.id !== 0
    this.unacknowledged.assignId(entry)
    network.write(
      entry.received
        ? encodeAcknowledgement('pubrel', entry.id)
        : encoder.encode(queue.sender.adapt?.(message, handshake, hangUps) ?? message, entry.id, dup),
    )
    if (!dup) this.published(message)
  }

  private awaitAnswer(entry: QueuedPublish, { deadline }: Sending): void {
    entry.unansweredMs = undefined
    this.unacknowledged.sent(entry)
    if (isSuspect(entry)) this.suspect = entry
    deadline.start()
  }

  private answered(entry: QueuedPublish, type: number, reason: Reason, sending: Sending): void {
    const now = sending.network.readAt
    // An answer that comes after its deadline still counts.
    if (!this.unacknowledged.stopWaitingFor(entry)) this.schedule.take(entry)
    if (entry === this.suspect) this.suspect = undefined
    sending.deadline.answered(entry, now)
    sending.isStalled = false
    // A PUBREL that is sent again finds no message if the first one had arrived.
    const isRefused = isFailure(reason.code) && !(entry.received && reason.code === REASON.packetIdNotFound)
    if (isRefused) {
      this.unacknowledged.freeId(entry)
      this.retryUnless(entry, entry.received ? unconfirmed(entry) : this.setbacks.refused(entry, reason))
    } else if (type === PACKET_TYPE.pubrec) {
      entry.received = true
      entry.sentAt = now
      entry.hangUps = 0
      this.transmit(entry, sending)
      this.awaitAnswer(entry, sending)
    } else {
      this.setbacks.accepted++
      entry.queue.pace.accepted(now)
      this.finish(entry)
    }
  }

  private overdue(entries: QueuedPublish[], sending: Sending): void {
    const { network, handshake } = sending
    const isOurs = (sending.isStalled = this.options.manager !== undefined || isEmbeddedEngine(handshake))
    for (const entry of entries) {
      if (entry === this.suspect) this.suspect = undefined
      // A broker of ours ignores nothing. It answers when it has stored the message, however long that takes.
      if (isOurs) {
        entry.queue.reportDelay('The broker has not stored messages yet. Check that its disk has room.')
      } else if (this.unacknowledged.stopWaitingFor(entry)) {
        const error = this.setbacks.ignored(entry)
        // The broker may hold the id, and would take the next message that has it for a repeat.
        if (error && entry.message.qos === 2) network.write(encodeAcknowledgement('pubrel', entry.id))
        this.retryUnless(entry, error)
      }
    }
    // [MQTT-4.4.0-1] MQTT 5 sends again only on a new connection.
    if (!isOurs && handshake.protocolVersion === 5)
      void network.end(
        new Error('The broker leaves messages unanswered. They are sent again on a new connection.'),
      )
    this.pump()
  }

  private retryUnless(entry: QueuedPublish, error: Error | undefined): void {
    if (error) this.finish(entry, error)
    else this.schedule.putBack(entry)
  }

  private giveBack(matches: (sender: Sender) => boolean, error: Error): void {
    for (const entry of this.schedule.takeAllOf(matches))
      this.finish(entry, entry.received ? unconfirmed(entry) : error)
  }

  private finish(entry: QueuedPublish, error?: Error): void {
    this.unacknowledged.freeId(entry)
    if (!error) this.counts.messagesOut++
    entry.queue.reviewDelay()
    entry.settle(error)
  }
}
