import { encodeUtf8, type ByteString } from '../../../mqtt/bytes'
import type { PackedMessage, QoS } from '../../../mqtt/message'

/** A message in the broker's hands. One object is shared by all the queues that it is in. */
export class StoredMessage implements PackedMessage {
  /** For the memory budget. */
  holders = 0
  /** On the broker's clock. */
  expiresAt: number | undefined = undefined

  constructor(
    readonly topic: string,
    readonly topicBytes: ByteString,
    readonly payload: ByteString,
    readonly qos: QoS,
    readonly retain: boolean,
    readonly properties: ByteString,
    readonly expiryIntervalS: number | undefined,
  ) {}

  static of({ topic, payload, qos, retain, properties, expiryIntervalS }: PackedMessage): StoredMessage {
    return new StoredMessage(topic, encodeUtf8(topic), payload, qos, retain, properties, expiryIntervalS)
  }

  /** What it counts for against a limit in bytes. */
  get size(): number {
    return this.topicBytes.length + this.properties.length + this.payload.length
  }
}
