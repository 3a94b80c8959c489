// Mosquitto's mosquitto.db: a header, then chunks, each with a type and a length. Format 6 is written by 2.0
// and 2.1, and differs from format 5 only in that a session has a user name. Lengths are big-endian; message
// numbers and times are in the machine's own order.
import { endianness } from 'node:os'
import { PermanentError } from '../../../base/errors'
import { toBuffer, varInt } from '../../../mqtt/bytes'
import { FieldReader } from '../../../mqtt/fields'
import type { PackedMessage, QoS } from '../../../mqtt/message'
import { FORWARDED, readProperties } from '../../../mqtt/properties'

const MAGIC = Buffer.from('\x00\xb5\x00mosquitto db', 'latin1')
const VERSION_AT = MAGIC.length + 4
export const HEADER_BYTES = VERSION_AT + 4
export const CHUNK_HEADER_BYTES = 8
const OLDEST_FORMAT = 5
export const FORMAT = 6

export const [SETTINGS, MESSAGE, QUEUED, RETAINED, SUBSCRIPTION, SESSION] = [1, 2, 3, 4, 5, 6]
// The file holds C structures as they are, and this one is padded less on 32-bit x86.
const SETTINGS_BYTES = process.arch === 'ia32' && process.platform !== 'win32' ? 12 : 16
const NUMBER_BYTES = 8
/** Where a message's fields are. Its publisher's id and name, its topic, its payload and any properties follow them. */
export const AT = {
  expiry: 8,
  payloadBytes: 16,
  idBytes: 22,
  nameBytes: 24,
  topicBytes: 26,
  qos: 30,
  retain: 31,
  text: 32,
}
/** Where a session's fields are. Its id and user name end the chunk. */
export const SESSION_AT = { expiryInterval: 8, idBytes: 14, nameBytes: 18, padding: 20 }

const isLittleEndian = endianness() === 'LE'

export interface Chunk {
  type: number
  body: Buffer
}

export interface MosquittoSession {
  id: string
  /** Empty for an anonymous client, and undefined where the file does not tell. */
  username: string | undefined
  /** Seconds since the epoch, or 0 if it is not running out. */
  endsAtS: number
  expiryIntervalS: number
}

export class DamagedDatabase extends Error {}

export function readNumber(bytes: Buffer, at = 0): bigint {
  return isLittleEndian ? bytes.readBigUInt64LE(at) : bytes.readBigUInt64BE(at)
}

function startingWith(number: bigint, length: number): Buffer {
  const bytes = Buffer.alloc(length)
  if (isLittleEndian) bytes.writeBigUInt64LE(number)
  else bytes.writeBigUInt64BE(number)
  return bytes
}

export function formatOf(file: Buffer): number {
  if (file.length < HEADER_BYTES)
    throw new DamagedDatabase(file.length === 0 ? 'it is empty' : 'it is cut short')
  if (!file.subarray(0, MAGIC.length).equals(MAGIC))
    throw new DamagedDatabase('it is not a Mosquitto database')
  return file.readUInt32BE(VERSION_AT)
}

export function* chunksOf(file: Buffer): Generator<Chunk> {
  for (let at = HEADER_BYTES; at < file.length;) {
    const start = at + CHUNK_HEADER_BYTES
    const end = start > file.length ? Infinity : start + file.readUInt32BE(at + 4)
    if (end > file.length) throw new DamagedDatabase('it is cut short')
    const type = file.readUInt32BE(at)
    if (type < SETTINGS || end - start < (type === MESSAGE ? AT.text : type > SESSION ? 0 : NUMBER_BYTES)) {
      throw new DamagedDatabase('part of it is garbled')
    }
    yield { type, body: file.subarray(start, end) }
    at = end
  }
}

export function isKnownFormat(file: Buffer): boolean {
  const format = formatOf(file)
  return format >= OLDEST_FORMAT && format <= FORMAT
}

function knownChunksOf(file: Buffer): Generator<Chunk> {
  if (isKnownFormat(file)) return chunksOf(file)
  throw new PermanentError(
    `Retained values cannot be carried over: mosquitto.db has format ${formatOf(file)}, and this package knows ` +
      `${OLDEST_FORMAT} and ${FORMAT}. It is untouched. Change "engine" back, or choose another "persistenceLocation".`,
  )
}

const nowSeconds = (): bigint => BigInt(Math.floor(Date.now() / 1000))

function propertiesIn(bytes: Buffer): string {
  try {
    return bytes.length === 0
      ? ''
      : readProperties(new FieldReader(bytes), [...FORWARDED, 'messageExpiryInterval', 'willDelayInterval'])
          .forwarded
  } catch {
    // What cannot be read is for Mosquitto to judge. The value is worth more than its properties.
    return ''
  }
}

export function readMessage(body: Buffer): PackedMessage {
  const topicAt = AT.text + body.readUInt16BE(AT.idBytes) + body.readUInt16BE(AT.nameBytes)
  const payloadAt = topicAt + body.readUInt16BE(AT.topicBytes)
  const end = payloadAt + body.readUInt32BE(AT.payloadBytes)
  const qos = body.readUInt8(AT.qos)
  if (end > body.length || qos > 2) throw new DamagedDatabase('part of it is garbled')
  const topic = body.toString('utf8', topicAt, payloadAt)
  const expiry = readNumber(body, AT.expiry)
  return {
    topic,
    payload: body.toString('latin1', payloadAt, end),
    qos: qos as QoS,
    retain: true,
    properties: propertiesIn(body.subarray(end)),
    expiryIntervalS: expiry === 0n ? undefined : Number(expiry - nowSeconds()),
  }
}

function writeMessage(
  number: bigint,
  { topic, payload, qos, properties, expiryIntervalS }: PackedMessage,
): Buffer {
  const topicBytes = Buffer.from(topic)
  const fields = startingWith(number, AT.text)
  fields.writeUInt32BE(payload.length, AT.payloadBytes)
  fields.writeUInt16BE(topicBytes.length, AT.topicBytes)
  fields.writeUInt8(qos, AT.qos)
  fields.writeUInt8(1, AT.retain)
  if (expiryIntervalS !== undefined)
    fields.set(startingWith(nowSeconds() + BigInt(expiryIntervalS), NUMBER_BYTES), AT.expiry)
  return Buffer.concat([
    fields,
    topicBytes,
    toBuffer(payload + (properties && varInt(properties.length) + properties)),
  ])
}

function readSession(body: Buffer): MosquittoSession & { username: string } {
  if (body.length < SESSION_AT.padding) throw new DamagedDatabase('part of it is garbled')
  const nameAt = body.length - body.readUInt16BE(SESSION_AT.nameBytes)
  const idAt = nameAt - body.readUInt16BE(SESSION_AT.idBytes)
  if (idAt < SESSION_AT.padding) throw new DamagedDatabase('part of it is garbled')
  return {
    id: body.toString('utf8', idAt, nameAt),
    username: body.toString('utf8', nameAt),
    endsAtS: Number(readNumber(body)),
    expiryIntervalS: body.readUInt32BE(SESSION_AT.expiryInterval),
  }
}

export function settingsChunk(lastNumber: bigint): Chunk {
  const body = startingWith(lastNumber, SETTINGS_BYTES)
  // It was shut down cleanly, and its message numbers have this size.
  body.set([1, NUMBER_BYTES], NUMBER_BYTES)
  return { type: SETTINGS, body }
}

export function retainedChunk(number: bigint): Chunk {
  return { type: RETAINED, body: startingWith(number, NUMBER_BYTES) }
}

export function assemble(format: number, chunks: Chunk[]): Buffer {
  const header = Buffer.concat([MAGIC], HEADER_BYTES)
  header.writeUInt32BE(format, VERSION_AT)
  return Buffer.concat([
    header,
    ...chunks.flatMap(({ type, body }) => {
      const chunkHeader = Buffer.alloc(CHUNK_HEADER_BYTES)
      chunkHeader.writeUInt32BE(type)
      chunkHeader.writeUInt32BE(body.length, 4)
      return [chunkHeader, body]
    }),
  ])
}

/** Throws a DamagedDatabase if the file does not hang together. Other formats are for Mosquitto to judge. */
export function checkDatabase(file: Buffer): void {
  if (!isKnownFormat(file)) return
  for (const { type, body } of chunksOf(file)) {
    if (type === MESSAGE) readMessage(body)
    else if (type === SESSION && formatOf(file) === FORMAT) readSession(body)
  }
}

/**
 * 2.0.11 saves an anonymous session under the name of the last one that had one. The first, third and so on in
 * a row give themselves away by a zero and stray bytes after it.
 */
export function sessionsIn(file: Buffer): MosquittoSession[] {
  const sessions: MosquittoSession[] = []
  if (formatOf(file) !== FORMAT) return sessions
  let borrowed: string | undefined
  for (const { type, body } of chunksOf(file)) {
    if (type !== SESSION) continue
    const session = readSession(body)
    const [name, stray] = session.username.split('\0')
    sessions.push({ ...session, username: stray !== undefined ? '' : name === borrowed ? undefined : name })
    borrowed = stray === undefined ? undefined : name
  }
  return sessions
}

export function retainedIn(file: Buffer): PackedMessage[] {
  const stored = new Map<bigint, Buffer>()
  const retained: PackedMessage[] = []
  for (const { type, body } of knownChunksOf(file)) {
    if (type === MESSAGE) stored.set(readNumber(body), body)
    const message = type === RETAINED ? stored.get(readNumber(body)) : undefined
    if (message) retained.push(readMessage(message))
  }
  return retained.filter(
    ({ topic, expiryIntervalS = 1 }) => expiryIntervalS > 0 && !topic.startsWith('$SYS/'),
  )
}

/** A database with these retained values, and the sessions and queues of the given one. */
export function withRetained(file: Buffer | undefined, retained: PackedMessage[]): Buffer {
  const kept = [...(file ? knownChunksOf(file) : [])].filter(({ type }) => type !== RETAINED)
  const oldSettings = kept.find(({ type }) => type === SETTINGS)
  let lastNumber = oldSettings ? readNumber(oldSettings.body) : 0n
  const added = retained.flatMap((message) => [
    { type: MESSAGE, body: writeMessage(++lastNumber, message) },
    retainedChunk(lastNumber),
  ])
  return assemble(file ? formatOf(file) : FORMAT, [
    settingsChunk(lastNumber),
    ...kept.filter((chunk) => chunk !== oldSettings),
    ...added,
  ])
}
