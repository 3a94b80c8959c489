import type { IPubackPacket, IPubcompPacket, IPubrecPacket } from 'mqtt-packet'
import { encodeAcknowledgement } from '../../mqtt/publish'
import { toError } from '../../base/errors'
import { Fifo } from '../../base/fifo'
import type { OutgoingMessage, Settle } from '../message'
import { reasonInWords } from '../network/causes'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import { MAX_QOS2_WINDOW, MessageIds } from './message-ids'
import { PublishEncoder } from './publish-packet'

// MQTT 3 cannot say how many unfinished QoS 2 messages a broker takes. Mosquitto drops those beyond 20.
const UNSTATED_QOS2_WINDOW = 20
// A message that was under way at this many hang-ups is a suspect, and travels alone from then on.
const HANG_UPS_TO_SUSPECT = 2
const HANG_UPS_TO_FAIL = 4
// A suspect waits this long on a new connection, so that a broker that hangs up anyway is not held against it.
const PROBATION_MS = 300
const FIRST_FAILURE_CODE = 0x80
const ID_NOT_FOUND = 0x92

/** The message was given back before the broker acknowledged it. Another connection may still send it. */
export class Unsent extends Error {}

/** Whoever a message belongs to. */
export interface Sender {
  /** False for messages that fail when the link goes down. */
  readonly waitsOffline: boolean
}

interface QueuedPublish {
  message: OutgoingMessage
  sender: Sender
  settle: Settle
  /** 0 until it has been sent at QoS 1 or 2. */
  id: number
  /** The broker has the QoS 2 message, and only PUBREL is left to do. */
  received: boolean
  hangUps: number
}

interface Sending {
  network: NetworkConnection
  encoder: PublishEncoder
  ids: MessageIds
  /** How many messages may be unacknowledged when one of each QoS is sent. */
  windows: [number, number, number]
  resumed: boolean
  probation: NodeJS.Timeout | undefined
}

/** Sends messages in order, within the broker's limits, and again after a reconnect until they are acknowledged. */
export class Outbox {
  private waiting = new Fifo<QueuedPublish>()
  /** Sent on an earlier connection and not acknowledged. They go first, with the same ids. */
  private interrupted: QueuedPublish[] = []
  private readonly inflight = new Map<number, QueuedPublish>()
  private sending: Sending | undefined
  private pumping = false
  private suspect: QueuedPublish | undefined
  private onEmpty: (() => void)[] = []

  constructor(private readonly counts: { messagesOut: number }) {}

  get size(): number {
    return this.waiting.length + this.interrupted.length + this.inflight.size
  }

  /** Whether a message under way has been so at an earlier hang-up too. */
  get hasSuspects(): boolean {
    return [...this.inflight.values()].some(({ hangUps }) => hangUps > 0)
  }

  add(message: OutgoingMessage, sender: Sender, settle: Settle, place: 'first' | 'last' = 'last'): void {
    const entry = { message, sender, settle, id: 0, received: false, hangUps: 0 }
    if (place === 'last') this.waiting.push(entry)
    else this.refill([entry, ...this.waiting])
    this.pump()
  }

  emptied(): Promise<void> {
    return new Promise((resolve) => (this.size === 0 ? resolve() : this.onEmpty.push(resolve)))
  }

  /** Nothing is sent before the next `pump`. */
  attach(
    network: NetworkConnection,
    handshake: Handshake,
    limits: { maxInflight: number; maxPacketSize: number },
  ): void {
    const { receiveMaximum } = handshake.limits
    const window = Math.min(limits.maxInflight, receiveMaximum ?? Infinity)
    const qos2Window = Math.min(
      window,
      handshake.protocolVersion === 5 ? MAX_QOS2_WINDOW : UNSTATED_QOS2_WINDOW,
    )
    const sending: Sending = {
      network,
      encoder: new PublishEncoder(handshake, limits.maxPacketSize),
      ids: new MessageIds(network, this.inflight, qos2Window, handshake.resumed),
      windows: [Infinity, window, qos2Window],
      resumed: handshake.resumed,
      probation: setTimeout(() => {
        sending.probation = undefined
        this.pump()
      }, PROBATION_MS),
    }
    this.sending = sending
  }

  /** `hungUp` says that the broker ended the connection, which a message may have made it do. */
  detach(cause: Error, hungUp: boolean): void {
    clearTimeout(this.sending?.probation)
    this.sending = this.suspect = undefined
    const underWay = [...this.inflight.values()]
    this.inflight.clear()
    if (hungUp) for (const entry of underWay) entry.hangUps++
    this.interrupted.unshift(...underWay)
    for (const { message, settle } of this.remove(({ hangUps }) => hangUps >= HANG_UPS_TO_FAIL)) {
      settle(
        new Error(
          `The broker hangs up each time it gets this message on ${message.topic}, so it was given up. ` +
            'Check its size, and that this client may publish there.',
          { cause },
        ),
      )
    }
    const lost = new Error(
      `The connection was lost before the broker confirmed the message: ${cause.message}`,
    )
    for (const { settle } of this.remove(({ sender }) => !sender.waitsOffline)) settle(lost)
  }

  /** Gives back the messages that are not under way: those of one sender, or all. */
  withdraw(reason: string, sender?: Sender): void {
    const error = new Unsent(reason)
    for (const { settle } of this.remove((entry) => !sender || entry.sender === sender)) settle(error)
  }

  acknowledged({ cmd, messageId = 0, reasonCode = 0 }: IPubackPacket | IPubrecPacket | IPubcompPacket): void {
    const entry = this.inflight.get(messageId)
    if (!entry) {
      this.sending?.ids.acknowledged(messageId)
      this.pump()
      return
    }
    // A PUBREL that is sent again finds no message if the first one had arrived.
    const isRefused = reasonCode >= FIRST_FAILURE_CODE && reasonCode !== ID_NOT_FOUND
    if (cmd === 'pubrec' && !isRefused) {
      entry.received = true
      this.sending?.network.write(encodeAcknowledgement('pubrel', messageId))
      return
    }
    this.inflight.delete(messageId)
    if (entry === this.suspect) this.suspect = undefined
    if (!isRefused) this.succeed(entry)
    else
      entry.settle(
        new Error(`The broker refused the message on ${entry.message.topic}: ${reasonInWords(reasonCode)}.`),
      )
    this.pump()
  }

  pump(): void {
    // Settling a message may add the next one.
    if (this.pumping) return
    this.pumping = true
    try {
      while (this.sending && this.sendNext(this.sending));
    } finally {
      this.pumping = false
    }
    if (this.onEmpty.length > 0 && this.size === 0) for (const resolve of this.onEmpty.splice(0)) resolve()
  }

  private sendNext(sending: Sending): boolean {
    const entry = this.interrupted[0] ?? this.waiting.peek()
    if (!entry || this.suspect || sending.network.congested) return false
    if (this.inflight.size >= sending.windows[entry.message.qos]) return false
    const isSuspect = entry.hangUps >= HANG_UPS_TO_SUSPECT
    if (isSuspect && (sending.probation || this.inflight.size > 0)) return false
    const { qos } = entry.message
    const id = qos === 0 || entry.id !== 0 ? entry.id : sending.ids.next(qos)
    if (id === undefined) return false
    if (!this.interrupted.shift()) this.waiting.shift()
    if (this.transmit(entry, id, sending) && isSuspect) this.suspect = entry
    return true
  }

  /** Returns whether the message now awaits an acknowledgement. */
  private transmit(entry: QueuedPublish, id: number, { network, encoder, resumed }: Sending): boolean {
    const { message, received } = entry
    const dup = entry.id !== 0 && resumed
    entry.id = id
    try {
      // If the broker lost the session between PUBREC and PUBREL, it may have lost the message with it.
      entry.received = received && resumed
      network.write(
        entry.received ? encodeAcknowledgement('pubrel', entry.id) : encoder.encode(message, entry.id, dup),
      )
    } catch (error) {
      entry.settle(toError(error))
      return false
    }
    if (message.qos === 0) this.succeed(entry)
    else this.inflight.set(entry.id, entry)
    return message.qos > 0
  }

  private succeed(entry: QueuedPublish): void {
    this.counts.messagesOut++
    entry.settle()
  }

  private remove(matches: (entry: QueuedPublish) => boolean): QueuedPublish[] {
    const removed = [...this.interrupted, ...this.waiting].filter(matches)
    if (removed.length === 0) return removed
    this.interrupted = this.interrupted.filter((entry) => !matches(entry))
    this.refill([...this.waiting].filter((entry) => !matches(entry)))
    return removed
  }

  private refill(entries: QueuedPublish[]): void {
    this.waiting = new Fifo()
    for (const entry of entries) this.waiting.push(entry)
  }
}
