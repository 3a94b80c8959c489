// Whose each chunk of a mosquitto.db is, and how to give a session another id or user name.
import { CHUNK_HEADER_BYTES, chunksOf, QUEUED, SESSION, SESSION_AT, SUBSCRIPTION, type Chunk } from './format'

interface TextPlace {
  lengthAt: number
  start: number
  end: number
}

const ID_FIELDS: Record<number, Omit<TextPlace, 'end'> | undefined> = {
  [QUEUED]: { lengthAt: 10, start: 16 },
  [SUBSCRIPTION]: { lengthAt: 4, start: 12 },
}

function placeOf({ type, body }: Chunk): TextPlace | undefined {
  if (type === SESSION) {
    const end = body.length - body.readUInt16BE(SESSION_AT.nameBytes)
    return { lengthAt: SESSION_AT.idBytes, start: end - body.readUInt16BE(SESSION_AT.idBytes), end }
  }
  const fields = ID_FIELDS[type]
  if (!fields || body.length < fields.start) return undefined
  return { ...fields, end: fields.start + body.readUInt16BE(fields.lengthAt) }
}

export function idOf(chunk: Chunk): string | undefined {
  const place = placeOf(chunk)
  return place && chunk.body.toString('utf8', place.start, place.end)
}

function withText(body: Buffer, { lengthAt, start, end }: TextPlace, text: string): Buffer {
  const bytes = Buffer.from(text)
  const changed = Buffer.concat([body.subarray(0, start), bytes, body.subarray(end)])
  changed.writeUInt16BE(bytes.length, lengthAt)
  return changed
}

/** What is unchanged is copied in runs, because an object for each of a million chunks would not fit a small board. */
function withBodies(file: Buffer, newBodyOf: (chunk: Chunk) => Buffer | undefined): Buffer {
  const pieces: Buffer[] = []
  let copied = 0
  for (const chunk of chunksOf(file)) {
    const body = newBodyOf(chunk)
    if (!body) continue
    const start = chunk.body.byteOffset - file.byteOffset
    const header = Buffer.from(file.subarray(start - CHUNK_HEADER_BYTES, start))
    header.writeUInt32BE(body.length, 4)
    pieces.push(file.subarray(copied, start - CHUNK_HEADER_BYTES), header, body)
    copied = start + chunk.body.length
  }
  return Buffer.concat([...pieces, file.subarray(copied)])
}

/** The same database, with some sessions under other ids, each with its queue and subscriptions. */
export function withSessionIds(file: Buffer, ids: Map<string, string>): Buffer {
  return withBodies(file, (chunk) => {
    const [place, id] = [placeOf(chunk), ids.get(idOf(chunk) ?? '')]
    return place && id !== undefined ? withText(chunk.body, place, id) : undefined
  })
}

/** The same database, with other user names for some sessions, by their ids. */
export function withSessionNames(file: Buffer, names: Map<string, string>): Buffer {
  return withBodies(file, (chunk) => {
    const name = chunk.type === SESSION ? names.get(idOf(chunk) ?? '') : undefined
    if (name === undefined) return undefined
    const end = chunk.body.length
    const start = end - chunk.body.readUInt16BE(SESSION_AT.nameBytes)
    return withText(chunk.body, { lengthAt: SESSION_AT.nameBytes, start, end }, name)
  })
}
