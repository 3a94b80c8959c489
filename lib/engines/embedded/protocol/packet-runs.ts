import { Body, checkConnect, checkPublish, readFilters } from './packet-checks'
import { PACKET_TYPE, type FilterRequest } from './packets'

const EMPTY = Buffer.alloc(0)
const MAX_LENGTH_BYTES = 4
// Five fields of at most 64 KiB each. A stranger cannot make the broker hold more than this.
const MAX_CONNECT_BYTES = 6 * 64 * 1024

const { connect, publish, puback, pubrec, pubrel, pubcomp, subscribe, unsubscribe, pingreq } = PACKET_TYPE
const bitsOf = (types: number[]): number => types.reduce((bits, type) => bits | (1 << type), 0)
const AFTER_CONNECT = bitsOf(Object.values(PACKET_TYPE).filter((type) => type !== connect))
const ACKNOWLEDGEMENTS = bitsOf([puback, pubrec, pubrel, pubcomp])
const ORDER_FREE = ACKNOWLEDGEMENTS | bitsOf([pingreq])

export class PacketTooLarge extends Error {}

/**
 * Cuts a client's bytes into runs of whole packets. Aedes handles all the packets of one read at the same
 * time, each kind in its own number of asynchronous steps, so that one overtakes another. Packets with the
 * same first byte keep their order, so a run holds only those, and any whose order does not matter.
 */
export class PacketRuns {
  /** The type that the last run was about, or 0 if it held only acknowledgements and pings. */
  lastType = 0
  /** Present if the last run was a SUBSCRIBE, which is always a run by itself. */
  lastSubscribe: FilterRequest | undefined
  private buffer: Buffer = EMPTY
  private start = 0
  private end = 0
  private bodyAt = 0
  private expectsConnect = true

  constructor(private readonly maxPacketBytes: number) {}

  get size(): number {
    return this.end - this.start
  }

  push(chunk: Buffer): void {
    const { size } = this
    if (size === 0) {
      this.moveTo(chunk, chunk.length)
      return
    }
    if (this.end + chunk.length > this.buffer.length) {
      const larger = Buffer.allocUnsafe(2 * size + chunk.length)
      this.moveTo(larger, this.buffer.copy(larger, 0, this.start, this.end))
    }
    this.end += chunk.copy(this.buffer, this.end)
  }

  /** Throws at a packet that is not allowed, once the runs before it have been taken. */
  next(): Buffer | undefined {
    if (this.size === 0) return undefined
    const end = this.endOfRun()
    if (end === this.start) return undefined
    const run = this.buffer.subarray(this.start, end)
    this.start = end
    if (this.size === 0) this.moveTo(EMPTY, 0)
    return run
  }

  private moveTo(buffer: Buffer, end: number): void {
    this.buffer = buffer
    this.start = 0
    this.end = end
  }

  private endOfRun(): number {
    let at = this.start
    let runByte = 0
    let exactlyOnceIds: Set<number> | undefined
    this.lastSubscribe = undefined
    try {
      while (at < this.end) {
        const firstByte = this.buffer[at] ?? 0
        const type = firstByte >> 4
        const size = this.sizeAt(at)
        this.checkHeader(type, size)
        if (size === 0 || at + size > this.end || (type === subscribe && at > this.start)) break
        const isOrdered = !(ORDER_FREE & (1 << type))
        if (isOrdered && runByte !== 0 && (firstByte !== runByte || type !== publish)) break
        const id = this.checkBody(firstByte, new Body(this.buffer, this.bodyAt, at + size))
        if (type === pubrel || (type === publish && firstByte & 0b100)) {
          // Aedes would look both up before it had stored either, and deliver a repeat a second time.
          if ((exactlyOnceIds ??= new Set()).has(id)) break
          exactlyOnceIds.add(id)
        }
        if (isOrdered) runByte = firstByte
        at += size
        this.expectsConnect = false
        if (type === connect || type === subscribe) break
      }
    } catch (fault) {
      if (at === this.start) throw fault
    }
    this.lastType = runByte >> 4
    return at
  }

  /** The size of the whole packet that starts here, 0 if its header is incomplete, or NaN if that is malformed. */
  private sizeAt(at: number): number {
    let remaining = 0
    for (let count = 1; count <= MAX_LENGTH_BYTES; count++) {
      if (at + count >= this.end) return 0
      const byte = this.buffer[at + count] ?? 0
      remaining |= (byte & 0x7f) << (7 * (count - 1))
      this.bodyAt = at + count + 1
      if (byte < 0x80) return 1 + count + remaining
    }
    return NaN
  }

  private checkHeader(type: number, size: number): void {
    if (this.expectsConnect && (type !== connect || size > MAX_CONNECT_BYTES)) {
      throw new Error('What it sent is not MQTT. Check that it uses the right port for TLS or WebSockets.')
    }
    if (Number.isNaN(size) || !(this.expectsConnect || AFTER_CONNECT & (1 << type))) {
      throw new Error('It sent a malformed or unexpected packet.')
    }
    if (size > this.maxPacketBytes) {
      throw new PacketTooLarge(
        `It sent a packet of ${size} bytes, and "maxPacketSize" is ${this.maxPacketBytes}.`,
      )
    }
  }

  /** Returns the id of a PUBLISH or an acknowledgement, and otherwise 0. */
  private checkBody(firstByte: number, body: Body): number {
    const type = firstByte >> 4
    if (type === publish) return checkPublish(body, firstByte)
    if (ACKNOWLEDGEMENTS & (1 << type)) return body.packetId()
    if (type === connect) checkConnect(body)
    if (type === subscribe) this.lastSubscribe = readFilters(body, type)
    if (type === unsubscribe) readFilters(body, type)
    return 0
  }
}
