import { generate, parser as createParser } from 'mqtt-packet'
import { EventEmitter, once } from 'node:events'
import { connect } from 'node:net'
import { afterTest } from './cleanup.mjs'

let lastMessageId = 0
const nextMessageId = () => (lastMessageId = (lastMessageId % 65_535) + 1)

export function publishPacket(topic, payload, { qos = 0, retain = false, ...rest } = {}) {
  return { cmd: 'publish', topic, payload, qos, retain, messageId: nextMessageId(), ...rest }
}

export function subscribePacket(topic, qos = 0) {
  return { cmd: 'subscribe', messageId: nextMessageId(), subscriptions: [{ topic, qos }] }
}

export function unsubscribePacket(topic) {
  return { cmd: 'unsubscribe', messageId: nextMessageId(), unsubscriptions: [topic] }
}

/** A packet may also be given as its bytes. */
export const encode = (packets, protocolVersion = 4) =>
  Buffer.concat(
    packets.map((packet) => (Buffer.isBuffer(packet) ? packet : generate(packet, { protocolVersion }))),
  )

const REPLIES = { pubrec: 'pubrel', pubrel: 'pubcomp', subscribe: 'suback', unsubscribe: 'unsuback' }
const replyTo = ({ cmd, qos }) => (cmd === 'publish' ? [undefined, 'puback', 'pubrec'][qos] : REPLIES[cmd])

/** A client that sends exactly the packets that a test gives it, and keeps all that it gets. */
export class Wire extends EventEmitter {
  packets = []
  /** All that it has read. */
  chunks = []
  closed = false
  /** Whether it plays its part in the handshakes of QoS 1 and 2 by itself. */
  answers = true

  constructor(port, protocolVersion = 4) {
    super()
    this.protocolVersion = protocolVersion
    const parser = createParser({ protocolVersion }).on('packet', (packet) => this.#receive(packet))
    this.socket = connect({ port, host: '127.0.0.1', noDelay: true })
    this.socket.on('data', (bytes) => {
      this.socket.cork()
      this.chunks.push(bytes)
      parser.parse(bytes)
      this.socket.uncork()
      this.emit('change')
    })
    // A reset is one way to be closed, which is what tests look at.
    this.socket.on('error', () => undefined)
    this.socket.on('close', () => {
      this.closed = true
      this.emit('change')
    })
    afterTest(() => this.socket.destroy())
  }

  /** The PUBLISH packets received, each with its payload as `text`. */
  get messages() {
    return this.of('publish')
  }

  get texts() {
    return this.messages.map(({ text }) => text)
  }

  of(cmd) {
    return this.packets.filter((packet) => packet.cmd === cmd)
  }

  /** In one write. */
  send(...packets) {
    this.socket.write(encode(packets, this.protocolVersion))
  }

  async until(check) {
    for (;;) {
      const value = check()
      if (value) return value
      if (this.closed) throw new Error(`The connection closed before: ${check}`)
      await once(this, 'change')
    }
  }

  async receive(count, cmd = 'publish') {
    await this.until(() => this.of(cmd).length >= count)
    return this.of(cmd)
  }

  untilClosed() {
    return this.until(() => this.closed)
  }

  /** Sends packets, and resolves once the broker has dealt with them and its answers have arrived. */
  async exchange(...packets) {
    const last = unsubscribePacket('nothing')
    const asked = [...packets, last].filter((packet) => replyTo(packet))
    const awaited = new Set(asked.map((packet) => `${replyTo(packet)} ${packet.messageId}`))
    // An answer that needs the disk may be overtaken, so each is waited for.
    const tick = ({ cmd, messageId }) => awaited.delete(`${cmd} ${messageId}`)
    this.on('packet', tick).send(...packets, last)
    await this.until(() => awaited.size === 0).finally(() => this.off('packet', tick))
    return this
  }

  /** Leaves with a DISCONNECT. */
  async leave() {
    this.send({ cmd: 'disconnect' })
    await this.untilClosed()
  }

  #receive(packet) {
    const { cmd, messageId, payload } = packet
    this.packets.push(cmd === 'publish' ? { ...packet, text: String(payload) } : packet)
    this.emit('packet', packet)
    const answer = packet.reasonCode >= 0x80 && cmd === 'pubrec' ? undefined : replyTo(packet)
    if (answer && this.answers) this.send({ cmd: answer, messageId })
  }
}

/** Resolves with the CONNACK as `connack`, whatever it says. The options are those of the CONNECT packet. */
export async function connectWire(port, { answers = true, ...options } = {}) {
  const wire = Object.assign(new Wire(port, options.protocolVersion), { answers })
  wire.send({ cmd: 'connect', clientId: `wire-${nextMessageId()}`, ...options })
  ;[wire.connack] = await wire.receive(1, 'connack')
  return wire
}
