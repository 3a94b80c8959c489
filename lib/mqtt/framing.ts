import { varInt, type ByteString } from './bytes'
import { FieldReader } from './fields'
import { malformed } from './reason-codes'

const EMPTY = Buffer.alloc(0)
const MAX_LENGTH_BYTES = 4

/** The upper half of a packet's first byte. */
export const PACKET_TYPE = {
  connect: 1,
  connack: 2,
  publish: 3,
  puback: 4,
  pubrec: 5,
  pubrel: 6,
  pubcomp: 7,
  subscribe: 8,
  suback: 9,
  unsubscribe: 10,
  unsuback: 11,
  pingreq: 12,
  pingresp: 13,
  disconnect: 14,
  auth: 15,
} as const

export function fixedHeader(firstByte: number, bodyBytes: number): ByteString {
  return bodyBytes < 0x80
    ? String.fromCharCode(firstByte, bodyBytes)
    : String.fromCharCode(firstByte) + varInt(bodyBytes)
}

export const frame = (firstByte: number, body: ByteString): ByteString =>
  fixedHeader(firstByte, body.length) + body

/** The size of a whole packet. */
export const packetBytes = (bodyBytes: number): number => 1 + varInt(bodyBytes).length + bodyBytes

/** Cuts a stream of bytes into packets, which are read where they lie. */
export class Framer {
  /** Of the packet whose header `peek` has found. */
  firstByte = 0
  private buffer: Buffer = EMPTY
  private start = 0
  private end = 0
  private headerBytes = 0
  private packetBytes = 0
  private readonly body = new FieldReader(EMPTY)

  /** How many bytes have not been taken. */
  get size(): number {
    return this.end - this.start
  }

  /** How much memory that takes up. */
  get capacity(): number {
    return this.buffer.length
  }

  /** The chunk must stay as it is until `keepRest`. */
  push(chunk: Buffer): void {
    const { size } = this
    if (size === 0) {
      this.moveTo(chunk, chunk.length)
      return
    }
    const needed = size + chunk.length
    if (this.end + chunk.length > this.buffer.length) {
      // Doubling keeps a long packet from being copied at every read.
      this.copyTo(Math.max(needed, Math.min(2 * size, this.packetBytes)))
    }
    this.end += chunk.copy(this.buffer, this.end)
  }

  /** The size of the next packet, or 0 until its fixed header has arrived. Throws if that is malformed. */
  peek(): number {
    const { buffer, start, end } = this
    let bodyBytes = 0
    for (let count = 1; count <= MAX_LENGTH_BYTES; count++) {
      if (start + count >= end) return 0
      const byte = buffer[start + count] ?? 0
      bodyBytes |= (byte & 0x7f) << (7 * (count - 1))
      if (byte >= 0x80) continue
      this.firstByte = buffer[start] ?? 0
      this.headerBytes = 1 + count
      return (this.packetBytes = 1 + count + bodyBytes)
    }
    throw malformed('It sent a packet with a malformed length.')
  }

  /** Takes the packet that `peek` found, which must be whole. The reader serves until the next call. */
  take(): FieldReader {
    const { body } = this
    body.buffer = this.buffer
    body.at = this.start + this.headerBytes
    body.end = this.start += this.packetBytes
    return body
  }

  /** Lets go of the packets that have been taken. Call it once no more can be taken for now. */
  keepRest(): void {
    this.body.buffer = EMPTY
    if (this.size === 0) this.moveTo(EMPTY, 0)
    else if (this.start > this.size) this.copyTo(this.size)
  }

  private copyTo(capacity: number): void {
    const buffer = Buffer.allocUnsafeSlow(capacity)
    this.moveTo(buffer, this.buffer.copy(buffer, 0, this.start, this.end))
  }

  private moveTo(buffer: Buffer, end: number): void {
    this.buffer = buffer
    this.start = 0
    this.end = end
  }
}
