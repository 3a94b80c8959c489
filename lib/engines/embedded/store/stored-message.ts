import type { Message, QoS } from '../../../mqtt/message'

/** A message in the form in which it is kept. One parcel is shared by all the queues that it is in. */
export interface StoredMessage {
  readonly topic: string
  /** The payload, one character for each byte. A Buffer costs more, and pins a socket's whole read buffer. */
  readonly bytes: string
  readonly qos: QoS
}

export function toStored({ topic, payload, qos }: Omit<Message, 'retain'>): StoredMessage {
  return { topic, bytes: payload.toString('latin1'), qos }
}

export function payloadOf({ bytes }: StoredMessage): Buffer {
  return Buffer.from(bytes, 'latin1')
}

export function asRetainedMessage(stored: StoredMessage): Message {
  return { topic: stored.topic, payload: payloadOf(stored), qos: stored.qos, retain: true }
}

/** What a parcel counts for against a limit in bytes. */
export function sizeOf({ topic, bytes }: StoredMessage): number {
  return topic.length + bytes.length
}
