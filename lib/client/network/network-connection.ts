// MQTT.js does the handshake, parsing, keepalive and subscribing. Messages and their acknowledgements are
// left to the inbox and outbox, which outlive a socket and decide for themselves when to send.
import { MqttClient, type IClientOptions, type IClientSubscribeOptions } from 'mqtt'
import type { IConnackPacket, IPublishPacket, Packet } from 'mqtt-packet'
import type { Duplex } from 'node:stream'
import { settlesWithin } from '../../base/deadline'
import { codeOf, messageOf } from '../../base/errors'
import { batchWrites } from '../../mqtt/batched-writes'
import type { Address } from '../../settings/address'
import type { ProtocolVersion } from '../options'
import { dismissal, HungUp, networkFault, refusal } from './causes'
import { subscriptionIds } from './packet-ids'

const PINGREQ = Buffer.from([0xc0, 0])
const DISCONNECT = Buffer.from([0xe0, 0])
const GOODBYE_MS = 500
// MQTT.js sends no acknowledgement for a message whose handler fails, and goes on to the next.
const LEFT_TO_INBOX = new Error('The inbox acknowledges this message.')

/** What was agreed with the broker. */
export interface Handshake {
  address: Address
  protocolVersion: ProtocolVersion
  /** The broker accepted a CONNECT with the bridge bit. */
  bridgeMode: boolean
  /** The broker still had the subscriptions and messages of an earlier connection. */
  resumed: boolean
  /** What an MQTT 5 broker said of itself. */
  limits: NonNullable<IConnackPacket['properties']>
}

export interface ByteCounts {
  bytesIn: number
  bytesOut: number
}

export interface PacketListener {
  message(packet: IPublishPacket): void
  /** Any other packet. */
  packet(packet: Packet): void
  drained(): void
}

export type ConnectOptions = IClientOptions & {
  clientId: string
  protocolVersion: ProtocolVersion
  bridgeMode: boolean
}

function countBytes(stream: Duplex, counts: ByteCounts): Duplex {
  const write = stream.write.bind(stream) as (...args: unknown[]) => boolean
  stream.on('data', (chunk: Buffer) => (counts.bytesIn += chunk.length))
  stream.write = (chunk: Uint8Array, ...rest: unknown[]) => {
    counts.bytesOut += chunk.length
    return write(chunk, ...rest)
  }
  return stream
}

/** One network connection to a broker, from CONNECT until it closes. */
export class NetworkConnection {
  /** Rejects if the connection closes first. */
  readonly accepted: Promise<Handshake>
  /** Resolves with the reason. */
  readonly closed: Promise<Error>
  private readonly client: MqttClient
  private readonly stream: Duplex
  private cause: Error | undefined
  private listener: PacketListener | undefined
  /** A resumed session's messages follow CONNACK at once, before anybody can listen. */
  private early: Packet[] = []
  private paused = false
  private readOn: (() => void) | undefined
  private ignoring = false

  constructor(stream: Duplex, address: Address, connectOptions: ConnectOptions, counts: ByteCounts) {
    this.stream = batchWrites(countBytes(stream, counts))
    const client = (this.client = new MqttClient(() => stream, {
      ...connectOptions,
      manualConnect: true,
      reconnectPeriod: 0,
      resubscribe: false,
      writeCache: false,
      log: () => undefined,
      messageIdProvider: subscriptionIds(),
    }))
    this.takeOverMessages()
    // MQTT.js has no option for the bridge bit, but shows each packet before it writes it.
    client.once('packetsend', (connect) => Object.assign(connect, { bridgeMode: connectOptions.bridgeMode }))
    client.on('packetreceive', (packet) => this.inspect(packet, connectOptions))
    client.on('error', (error) => {
      if (error !== LEFT_TO_INBOX) this.cause ??= explain(error, address)
    })
    stream.on('drain', () => this.listener?.drained())
    this.closed = new Promise((resolve) => {
      stream.once('close', () => resolve(this.cause ?? new HungUp('The broker closed the connection.')))
    })
    this.accepted = new Promise((resolve, reject) => {
      void this.closed.then(reject)
      client.once('connect', ({ sessionPresent, properties = {} }) => {
        const { protocolVersion, bridgeMode, clean } = connectOptions
        // MQTT 3.1 does not say whether it had a session.
        const resumed = !clean && (sessionPresent || protocolVersion === 3)
        resolve({ address, protocolVersion, bridgeMode, resumed, limits: properties })
      })
      client.connect()
    })
  }

  /** Whether a write would only pile up. `drained` follows, or the connection closes. */
  get congested(): boolean {
    return this.stream.writableNeedDrain || !this.stream.writable
  }

  listen(listener: PacketListener): void {
    this.listener = listener
    for (const packet of this.early.splice(0)) this.pass(packet)
  }

  write(bytes: Buffer): void {
    if (this.stream.writable) this.stream.write(bytes)
  }

  /** Resolves with the SUBACK's code, or with nothing if the connection closes first. */
  subscribe(filter: string, options: IClientSubscribeOptions): Promise<number | undefined> {
    return new Promise((resolve) => {
      this.client.subscribe(filter, options, (_error, _granted, suback) => {
        resolve(suback?.granted[0] as number | undefined)
      })
    })
  }

  /** Resolves with whether the broker answered. */
  unsubscribe(filter: string): Promise<boolean> {
    return new Promise((resolve) => {
      this.client.unsubscribe(filter, (_error, unsuback) => resolve(unsuback !== undefined))
    })
  }

  /** Stops reading after the present message, so that the broker has to keep the rest. */
  pause(): void {
    this.paused = true
  }

  resume(): void {
    const { readOn } = this
    this.paused = false
    this.readOn = undefined
    readOn?.()
  }

  /** Reads on, but leaves further messages to the broker, unacknowledged. */
  ignoreMessages(): void {
    this.ignoring = true
    this.resume()
  }

  /** Resolves once the broker has read all that was written, or the connection has closed. */
  roundTrip(): Promise<unknown> {
    this.write(PINGREQ)
    return new Promise((resolve) => {
      void this.closed.then(resolve)
      this.client.on('packetreceive', ({ cmd }) => {
        if (cmd === 'pingresp') resolve(undefined)
      })
    })
  }

  /** Says goodbye, so that the broker does not publish the will. */
  async end(): Promise<void> {
    if (this.stream.writable) this.stream.end(DISCONNECT)
    this.ignoreMessages()
    if (!(await settlesWithin(GOODBYE_MS, this.closed))) this.stream.destroy()
    await this.closed
  }

  destroy(cause: Error): void {
    this.cause ??= cause
    this.stream.destroy()
  }

  private takeOverMessages(): void {
    const take = (packet: IPublishPacket, readOn: () => void): void => {
      if (!this.ignoring) this.pass(packet)
      if (this.paused) this.readOn = readOn
      else readOn()
    }
    // The first gets QoS 0, and the second the rest. The constructor would accept the second for MQTT 5 only.
    this.client.handleMessage = take
    this.client.options.customHandleAcks = (_topic, _payload, packet: IPublishPacket, answer) =>
      take(packet, () => answer(LEFT_TO_INBOX))
  }

  private inspect(packet: Packet, { clientId, protocolVersion }: ConnectOptions): void {
    if (packet.cmd === 'connack') {
      const code = packet.reasonCode ?? packet.returnCode
      if (code) this.cause ??= refusal(code, protocolVersion === 5)
    } else if (packet.cmd === 'disconnect') {
      this.destroy(dismissal(packet.reasonCode ?? 0, clientId))
    } else if (packet.cmd !== 'publish') {
      this.pass(packet)
    }
  }

  private pass(packet: Packet): void {
    if (!this.listener) this.early.push(packet)
    else if (packet.cmd === 'publish') this.listener.message(packet)
    else this.listener.packet(packet)
  }
}

function explain(error: Error, address: Address): Error {
  if (['ECONNRESET', 'EPIPE'].includes(codeOf(error) ?? '')) {
    return new HungUp('The broker closed the connection.', { cause: error })
  }
  if (/^Keepalive/.test(error.message)) return new Error('The broker stopped answering. Check the network.')
  if (/^Malformed/.test(error.message)) {
    return new HungUp(`The answer is not MQTT. Check the port and the protocol. (${messageOf(error)})`)
  }
  return networkFault(error, address)
}
