import { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import type { Identity } from '../../../access/authenticator'
import { toError } from '../../../base/errors'
import type { ClientInfo } from '../../engine'
import { Output } from './output'
import { UnknownProtocolLevel } from './packet-checks'
import { PacketRuns } from './packet-runs'
import { encodeSuback, LEVEL_REFUSAL, PACKET_TYPE } from './packets'
import type { Peer } from '../listeners/peer'
import type { Journal } from '../store/journal'
import type { PacketWriter, Session } from '../store/session'

const MAX_READ_AHEAD_BYTES = 256 * 1024
// Unlike messages, answers cannot wait in a queue.
const MAX_UNREAD_ANSWER_BYTES = 1024 * 1024

const SAID_GOODBYE = new Error('It said goodbye.')

export interface Traffic {
  messagesIn: number
  messagesOut: number
  bytesIn: number
  bytesOut: number
}

export interface ConnectionContext {
  maxPacketSize: number
  traffic: Traffic
  journal: Journal | undefined
}

/**
 * The stream that Aedes is handed in place of a socket. It feeds Aedes one run of packets at a time, and it
 * takes every write at once, so that Aedes never waits for one client while it serves another.
 */
export class ClientConnection extends EventEmitter implements PacketWriter {
  destroyed = false
  /** Why it ended, or is about to. The first cause counts. */
  cause: Error | undefined
  /** What the client said of itself in its CONNECT. The name `client` is taken: Aedes sets it on its stream. */
  claims: Partial<ClientInfo> = {}
  /** Set once the client has been admitted. */
  identity: Identity | undefined
  session: Session | undefined
  private readonly runs: PacketRuns
  private readonly output: Output
  private aedesIs: 'idle' | 'connecting' | 'busy' = 'idle'
  private offered: Buffer | undefined
  private inputEnded = false
  private unreadAnswerBytes = 0

  constructor(
    private readonly socket: Duplex,
    readonly peer: Peer,
    private readonly context: ConnectionContext,
  ) {
    super()
    this.runs = new PacketRuns(context.maxPacketSize)
    this.output = new Output(socket, context.traffic, () => this.awaitsCommit())
    const endInput = (error?: unknown): void => {
      if (error instanceof Error && this.runs.size === 0) this.cause ??= error
      this.inputEnded = true
      this.feed()
    }
    socket.on('data', (chunk: Buffer) => this.receive(chunk))
    socket.on('end', endInput).on('error', endInput).on('close', endInput)
    socket.on('drain', () => this.resumeSending())
  }

  get congested(): boolean {
    return this.destroyed || this.output.congested
  }

  send(packet: Uint8Array): void {
    if (!this.destroyed) this.output.add(packet)
  }

  sendPublish(packet: Buffer): void {
    this.context.traffic.messagesOut++
    this.send(packet)
  }

  resumeSending(): void {
    this.output.release()
    if (!this.output.congested) this.unreadAnswerBytes = 0
    this.session?.sendQueued()
  }

  /** The client has its CONNACK, and Aedes is about to ask for more. */
  markConnected(): void {
    this.aedesIs = 'busy'
    if (!this.destroyed) this.session?.attach(this)
  }

  /** Aedes calls this when it is offered a run, and again when it has finished with every packet of it. */
  read(): Buffer | null {
    const run = this.offered
    this.offered = undefined
    if (run) return run
    if (this.aedesIs !== 'busy') return null
    this.aedesIs = 'idle'
    this.output.endPublishes()
    this.resumeSending()
    if (this.runs.size > 0 || this.inputEnded) queueMicrotask(() => this.feed())
    else this.socket.resume()
    return null
  }

  /** Aedes writes only answers: CONNACK, acknowledgements and PINGRESP. */
  write(piece: Uint8Array): boolean {
    if (!this.runs.lastSubscribe) this.answer(piece)
    return true
  }

  /** [MQTT-3.8.4-5] Takes the place of Aedes's SUBACK, which has one code too few for each repeated filter. */
  answerSubscribe(granted: Set<string>): void {
    const request = this.runs.lastSubscribe
    if (request) this.answer(encodeSuback(request, granted))
  }

  destroy(cause?: Error): void {
    if (this.destroyed) return
    this.destroyed = true
    this.cause ??= cause
    this.output.close()
    process.nextTick(() => this.emit('close'))
  }

  private answer(piece: Uint8Array): void {
    if (this.output.congested && (this.unreadAnswerBytes += piece.length) > MAX_UNREAD_ANSWER_BYTES) {
      this.destroy(new Error('It kept sending while too many answers were waiting for it.'))
    }
    this.send(piece)
  }

  private awaitsCommit(): boolean {
    return this.session !== undefined && this.context.journal?.isHeldBack(this.session.key) === true
  }

  private receive(chunk: Buffer): void {
    if (this.destroyed) return
    this.context.traffic.bytesIn += chunk.length
    this.runs.push(chunk)
    if (this.aedesIs === 'idle') this.feed()
    else if (this.runs.size > MAX_READ_AHEAD_BYTES) this.socket.pause()
  }

  private feed(): void {
    if (this.aedesIs !== 'idle' || this.destroyed) return
    try {
      const run = this.runs.next()
      if (run) this.offer(run)
      // Only now, so that a client that publishes and hangs up at once loses nothing.
      else if (this.inputEnded) this.destroy()
      else this.socket.resume()
    } catch (error) {
      if (error instanceof UnknownProtocolLevel) this.send(LEVEL_REFUSAL)
      this.destroy(toError(error))
    }
  }

  private offer(run: Buffer): void {
    const type = this.runs.lastType
    this.aedesIs = type === PACKET_TYPE.connect ? 'connecting' : 'busy'
    if (type === PACKET_TYPE.publish) this.output.beginPublishes()
    if (type === PACKET_TYPE.disconnect) this.cause ??= SAID_GOODBYE
    this.offered = run
    this.emit('readable')
  }
}
