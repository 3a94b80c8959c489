// The chunks of a mosquitto.db that belong to a session name it by its client's id.
import { assemble, chunksOf, FORMAT, QUEUED, SESSION, SESSION_AT, SUBSCRIPTION, type Chunk } from './format'

interface IdPlace {
  lengthAt: number
  start: number
  end: number
}

const ID_FIELDS: Record<number, Omit<IdPlace, 'end'> | undefined> = {
  [QUEUED]: { lengthAt: 10, start: 16 },
  [SUBSCRIPTION]: { lengthAt: 4, start: 12 },
}

function placeOf({ type, body }: Chunk): IdPlace | undefined {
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

/** The same database, with some sessions under other ids, each with its queue and subscriptions. */
export function withSessionIds(file: Buffer, ids: Map<string, string>): Buffer {
  const chunks = [...chunksOf(file)].map((chunk) => {
    const [place, id] = [placeOf(chunk), ids.get(idOf(chunk) ?? '')]
    if (!place || id === undefined) return chunk
    const idBytes = Buffer.from(id)
    const body = Buffer.concat([chunk.body.subarray(0, place.start), idBytes, chunk.body.subarray(place.end)])
    body.writeUInt16BE(idBytes.length, place.lengthAt)
    return { type: chunk.type, body }
  })
  return assemble(FORMAT, chunks)
}
