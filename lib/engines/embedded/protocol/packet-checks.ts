// What MQTT 3.1.1 demands of a packet's body and Aedes's parser lets pass. It would mend invalid UTF-8, so
// that two topics became one, and take a missing field from the next packet.
import { isUtf8 } from 'node:buffer'
import { filterFault } from '../../../mqtt/topics'
import { PACKET_TYPE, type FilterRequest } from './packets'

const PROTOCOL_LEVELS = [3, 4, 5]
const BRIDGE_BIT = 0x80
const CONNECT_FLAGS = { will: 0x04, password: 0x40, username: 0x80 }

export class UnknownProtocolLevel extends Error {}

/** Reads the fields of one packet's body, and throws at the first that is not allowed. */
export class Body {
  constructor(
    private readonly buffer: Buffer,
    private at: number,
    private readonly end: number,
  ) {}

  get isRead(): boolean {
    return this.at === this.end
  }

  byte(): number {
    if (this.isRead) throw new Error('It sent a packet that ends too soon.')
    return this.buffer[this.at++] ?? 0
  }

  number(): number {
    return (this.byte() << 8) | this.byte()
  }

  /** [MQTT-2.3.1-1] */
  packetId(): number {
    const id = this.number()
    if (id === 0) throw new Error('It sent a packet with the id 0.')
    return id
  }

  /** Returns where the field's bytes start. */
  skipBytes(): number {
    const length = this.number()
    if (this.at + length > this.end) throw new Error('It sent a packet that ends too soon.')
    this.at += length
    return this.at - length
  }

  /** [MQTT-1.5.3-1] This runs for every message, so plain ASCII is passed without a copy or a view. */
  skipText(): number {
    const start = this.skipBytes()
    let bits = 0
    for (let at = start; at < this.at; at++) bits |= this.buffer[at] ?? 0
    if (bits >= 0x80 && !isUtf8(this.buffer.subarray(start, this.at))) {
      throw new Error('It sent a topic or name that is not UTF-8. Set the client to that encoding.')
    }
    return start
  }

  text(): string {
    return this.buffer.toString('utf8', this.skipText(), this.at)
  }
}

export function checkConnect(body: Body): void {
  body.skipBytes()
  const level = body.byte() & ~BRIDGE_BIT
  if (!PROTOCOL_LEVELS.includes(level)) {
    throw new UnknownProtocolLevel(`It asks for protocol level ${level}. Set the client to MQTT 3.1.1.`)
  }
  // MQTT 5 has another layout, and is refused once its client's name is known.
  if (level === 5) return
  const flags = body.byte()
  body.number()
  body.skipText()
  if (flags & CONNECT_FLAGS.will) {
    body.skipText()
    body.skipBytes()
  }
  if (flags & CONNECT_FLAGS.username) body.skipText()
  // [MQTT-3.1.2-22]
  else if (flags & CONNECT_FLAGS.password) throw new Error('It sent a password without a user name.')
}

/** Returns the packet id, or 0 at QoS 0. */
export function checkPublish(body: Body, firstByte: number): number {
  body.skipText()
  return firstByte & 0b110 ? body.packetId() : 0
}

/** [MQTT-3.8.3-3] [MQTT-3.10.3-2] A SUBSCRIBE or UNSUBSCRIBE has at least one filter. */
export function readFilters(body: Body, type: number): FilterRequest {
  const request: FilterRequest = { packetId: body.packetId(), filters: [] }
  do {
    const filter = body.text()
    const fault = filterFault(filter)
    if (fault) throw new Error(`It sent a filter that ${fault}.`)
    request.filters.push({ filter, qos: type === PACKET_TYPE.subscribe ? body.byte() : 0 })
  } while (!body.isRead)
  return request
}
