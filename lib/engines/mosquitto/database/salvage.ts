// Mosquitto saves its messages first, then the sessions with their queues, then the subscriptions and which
// messages are retained. So where a file has a gap tells what may be missing, and only that is taken from an
// older copy, which also holds what has been deleted since.
import {
  assemble,
  CHUNK_HEADER_BYTES,
  FORMAT,
  HEADER_BYTES,
  isKnownFormat,
  formatOf,
  MESSAGE,
  QUEUED,
  readMessage,
  readNumber,
  RETAINED,
  retainedChunk,
  SESSION,
  SESSION_AT,
  SETTINGS,
  settingsChunk,
  SUBSCRIPTION,
  AT,
  type Chunk,
} from './format'

const [MESSAGES, SESSIONS, REFERENCES] = [1, 2, 3]
const SECTIONS = new Map([
  [SETTINGS, MESSAGES],
  [MESSAGE, MESSAGES],
  [SESSION, SESSIONS],
  [QUEUED, SESSIONS],
  [SUBSCRIPTION, REFERENCES],
  [RETAINED, REFERENCES],
])
const QUEUED_AT = { idBytes: 10, qos: 12, text: 16 }
const SUBSCRIPTION_AT = { idBytes: 4, filterBytes: 6, qos: 8, text: 12 }

/** What can be read of one file. */
export interface Scan {
  format: number
  chunks: Chunk[]
  /** The sections in which a gap may lie. */
  incomplete: Set<number>
  unreadableBytes: number
  isCutShort: boolean
}

export interface Salvaged {
  bytes: Buffer
  retained: number
  sessions: number
  queued: number
  /** Retained values, queued messages and subscriptions that are known of, but whose message or session is gone. */
  lost: number
  /** How many records came from the older copy. */
  borrowed: number
}

/** Throws if the chunk is too short for it. */
function textAt(body: Buffer, at: number, length: number): string {
  if (length === 0 || at < 0 || at + length > body.length) throw new RangeError('It does not add up.')
  return body.toString('latin1', at, at + length)
}

function clientIdOf({ type, body }: Chunk, format: number): string {
  if (type === QUEUED) return textAt(body, QUEUED_AT.text, body.readUInt16BE(QUEUED_AT.idBytes))
  if (type === SUBSCRIPTION)
    return textAt(body, SUBSCRIPTION_AT.text, body.readUInt16BE(SUBSCRIPTION_AT.idBytes))
  const idBytes = body.readUInt16BE(SESSION_AT.idBytes)
  return textAt(
    body,
    body.length - idBytes - (format === FORMAT ? body.readUInt16BE(SESSION_AT.nameBytes) : 0),
    idBytes,
  )
}

/** The same for the same thing in another save. Throws if the chunk is garbled. */
function keyOf(chunk: Chunk, format: number): string {
  const { type, body } = chunk
  if (type === SETTINGS || type === RETAINED || type === MESSAGE) return `${type} ${readNumber(body)}`
  const id = clientIdOf(chunk, format)
  if (type === SESSION) return `${type} ${id}`
  if (type === QUEUED) return `${type} ${readNumber(body)} ${id}`
  const filter = textAt(
    body,
    SUBSCRIPTION_AT.text + id.length,
    body.readUInt16BE(SUBSCRIPTION_AT.filterBytes),
  )
  return `${type} ${id}\0${filter}`
}

function isSound(chunk: Chunk, format: number): boolean {
  const { type, body } = chunk
  try {
    keyOf(chunk, format)
    if (type === MESSAGE) return /^[^\0]+$/.test(readMessage(body).topic)
    if (type === QUEUED) return body.readUInt8(QUEUED_AT.qos) <= 2
    if (type === SUBSCRIPTION) return body.readUInt8(SUBSCRIPTION_AT.qos) <= 2
    return type !== RETAINED || body.length === 8
  } catch {
    return false
  }
}

function chunkAt(file: Buffer, at: number, format: number): Chunk | undefined {
  const start = at + CHUNK_HEADER_BYTES
  if (start > file.length) return undefined
  const [type, length] = [file.readUInt32BE(at), file.readUInt32BE(at + 4)]
  if (!SECTIONS.has(type) || start + length > file.length) return undefined
  if (type === SETTINGS && at !== HEADER_BYTES) return undefined
  const chunk = { type, body: file.subarray(start, start + length) }
  return isSound(chunk, format) ? chunk : undefined
}

const sizeOf = ({ body }: Chunk): number => CHUNK_HEADER_BYTES + body.length

/** Whether a chunk may start here, of which the file holds only a part, or nothing. */
function endsInChunkAt(file: Buffer, at: number): boolean {
  if (at + CHUNK_HEADER_BYTES > file.length) return true
  return (
    SECTIONS.has(file.readUInt32BE(at)) && at + CHUNK_HEADER_BYTES + file.readUInt32BE(at + 4) > file.length
  )
}

/** One chunk could be chance, so another must follow it. */
function nextStart(file: Buffer, from: number, format: number): number {
  for (let at = from; at < file.length; at++) {
    const chunk = chunkAt(file, at, format)
    const end = chunk && at + sizeOf(chunk)
    if (end !== undefined && (endsInChunkAt(file, end) || chunkAt(file, end, format))) return at
  }
  return file.length
}

function formatOrLatest(file: Buffer): number {
  try {
    return isKnownFormat(file) ? formatOf(file) : FORMAT
  } catch {
    return FORMAT
  }
}

/** `isCutShort` is for a file that is known to end too soon, though it may end where a chunk does. */
export function scan(file: Buffer, isCutShort = file.length <= HEADER_BYTES): Scan {
  const format = formatOrLatest(file)
  const found: Scan = { format, chunks: [], incomplete: new Set(), unreadableBytes: 0, isCutShort }
  const noteGapBefore = (next: Chunk | undefined): void => {
    const first = SECTIONS.get(found.chunks.at(-1)?.type ?? SETTINGS) ?? MESSAGES
    const last = SECTIONS.get(next?.type ?? RETAINED) ?? REFERENCES
    for (let section = Math.min(first, last); section <= last; section++) found.incomplete.add(section)
  }
  for (let at = HEADER_BYTES; at < file.length;) {
    const chunk = chunkAt(file, at, format)
    if (chunk) {
      found.chunks.push(chunk)
      at += sizeOf(chunk)
      continue
    }
    const next = nextStart(file, at + 1, format)
    const isCut = next === file.length && endsInChunkAt(file, at)
    // The damage most likely began within the chunk before, which has no checksum to show it.
    const suspect = isCut ? undefined : found.chunks.pop()
    found.isCutShort ||= isCut
    found.unreadableBytes += next - at + (suspect ? sizeOf(suspect) : 0)
    noteGapBefore(chunkAt(file, next, format))
    at = next
  }
  if (isCutShort) noteGapBefore(undefined)
  return found
}

const ofType = (chunks: Chunk[], ...types: number[]): Chunk[] =>
  chunks.filter(({ type }) => types.includes(type))
const byNumber = (one: Chunk, other: Chunk): number => Number(readNumber(one.body) - readNumber(other.body))

/** Where the list is incomplete, a topic's value is the last message that was published to it as retained. */
function retainedNumbers(newer: Scan, older: Chunk[], messages: Map<bigint, Chunk>): bigint[] {
  const numbersOf = (chunks: Chunk[]): bigint[] => chunks.map(({ body }) => readNumber(body))
  const listed = numbersOf(ofType(newer.chunks, RETAINED))
  if (!newer.incomplete.has(REFERENCES)) return listed
  const published = ofType(newer.chunks, MESSAGE).filter(({ body }) => body[AT.retain] === 1)
  const earlier = newer.incomplete.has(MESSAGES) ? ofType(older, RETAINED) : []
  const byTopic = new Map<string, bigint | undefined>()
  for (const number of [...numbersOf([...earlier, ...published].sort(byNumber)), ...listed]) {
    const chunk = messages.get(number)
    const message = chunk && readMessage(chunk.body)
    if (message) byTopic.set(message.topic, message.payload.length > 0 ? number : undefined)
  }
  return [...byTopic.values(), ...listed.filter((number) => !messages.has(number))].filter(
    (each) => each !== undefined,
  )
}

/** A whole database, of all that `newer` holds and what `copy` has for its gaps. */
export function salvage(newer: Scan, copy: Buffer | undefined): Salvaged {
  const { format, chunks, incomplete } = newer
  const older = copy && formatOrLatest(copy) === format ? scan(copy).chunks : []
  const own = new Set(chunks.map((chunk) => keyOf(chunk, format)))
  const spare = older.filter(
    (chunk) => incomplete.has(SECTIONS.get(chunk.type) ?? 0) && !own.has(keyOf(chunk, format)),
  )
  const all = [...spare, ...chunks]
  const messages = new Map(ofType(all, MESSAGE).map((chunk) => [readNumber(chunk.body), chunk]))
  const sessions = ofType(all, SESSION)
  const ids = new Set(sessions.map((chunk) => clientIdOf(chunk, format)))
  const hasSession = (chunk: Chunk): boolean => ids.has(clientIdOf(chunk, format))
  const hasMessage = ({ body }: Chunk): boolean => messages.has(readNumber(body))

  const listed = retainedNumbers(newer, older, messages).map(retainedChunk)
  const retained = listed.filter(hasMessage)
  const queued = ofType(all, QUEUED).filter(hasSession).filter(hasMessage)
  // Mosquitto sends a queue in the order in which it loads it.
  if (incomplete.has(SESSIONS)) queued.sort(byNumber)
  const subscriptions = ofType(all, SUBSCRIPTION).filter(hasSession)
  const needed = new Set([...retained, ...queued].map(({ body }) => readNumber(body)))
  const stored = [...messages].filter(([number]) => needed.has(number)).map(([, chunk]) => chunk)
  const kept = [...stored, ...sessions, ...queued, ...subscriptions, ...retained]
  const isKept = new Set(kept)
  const lastNumber = [...messages.keys()].reduce((most, number) => (number > most ? number : most), 0n)
  return {
    bytes: assemble(format, [settingsChunk(lastNumber), ...kept]),
    retained: retained.length,
    sessions: sessions.length,
    queued: queued.length,
    lost: [...listed, ...ofType(chunks, QUEUED, SUBSCRIPTION)].filter((chunk) => !isKept.has(chunk)).length,
    borrowed: spare.filter((chunk) => isKept.has(chunk)).length,
  }
}
