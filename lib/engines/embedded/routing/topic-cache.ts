import { encodeUtf8, type ByteString } from '../../../mqtt/bytes'
import type { FieldReader } from '../../../mqtt/fields'
import { MqttError, REASON } from '../../../mqtt/reason-codes'
import { topicFault } from '../../../mqtt/topics'
import type { Route } from './subscriptions'

const SLOTS = 4096
const MAX_CACHED_BYTES = 256
// Aedes's ceiling for filters. It also bounds the depth of the topic trees.
const MAX_TOPIC_LEVELS = 100

/** As `topicFault` and `filterFault` word theirs. */
export function levelsFault(topic: string): string | undefined {
  const isTooDeep = topic.length >= MAX_TOPIC_LEVELS && topic.split('/').length > MAX_TOPIC_LEVELS
  return isTooDeep ? `has more than ${MAX_TOPIC_LEVELS} levels` : undefined
}

/** A valid Topic Name, and where its last message went. */
export class Topic {
  readonly bytes: ByteString
  route: Route | undefined = undefined

  constructor(readonly name: string) {
    this.bytes = encodeUtf8(name)
  }
}

/** Devices publish to the same topics again and again. Each is decoded, checked and routed once. */
export class TopicCache {
  private readonly slots = new Array<Topic | undefined>(SLOTS).fill(undefined)

  /** Reads a PUBLISH packet's Topic Name, which is undefined if it is empty. */
  read(reader: FieldReader): Topic | undefined {
    const { buffer } = reader
    const length = reader.uint16()
    const start = reader.skip(length)
    if (length === 0) return undefined
    if (length > MAX_CACHED_BYTES) return decode(reader, start)
    let hash = 0
    for (let at = start; at < start + length; at++) hash = (Math.imul(hash, 31) + (buffer[at] ?? 0)) | 0
    const slot = hash & (SLOTS - 1)
    const known = this.slots[slot]
    if (known?.bytes.length === length && isAt(known.bytes, buffer, start)) return known
    return (this.slots[slot] = decode(reader, start))
  }
}

function isAt(bytes: ByteString, buffer: Buffer, start: number): boolean {
  for (let index = 0; index < bytes.length; index++) {
    if (bytes.charCodeAt(index) !== buffer[start + index]) return false
  }
  return true
}

function decode(reader: FieldReader, start: number): Topic {
  reader.at = start - 2
  const name = reader.text()
  const fault = topicFault(name) ?? levelsFault(name)
  if (fault) throw new MqttError(REASON.topicNameInvalid, `It published to a topic that ${fault}.`)
  return new Topic(name)
}
