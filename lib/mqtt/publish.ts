// The PUBLISH packet and its four acknowledgements, for the broker and the clients alike.
import { encodeUtf8, uint16, varInt, type ByteString } from './bytes'
import { fixedHeader, PACKET_TYPE } from './framing'
import type { QoS } from './message'

export const DUP_FLAG = 0b1000
export const RETAIN_FLAG = 0b1

export const ACKNOWLEDGEMENT = { puback: 0x40, pubrec: 0x50, pubrel: 0x62, pubcomp: 0x70 } as const

/** The lower half of a PUBLISH packet's first byte. */
export function publishFlags(qos: QoS, retain: boolean, dup = false): number {
  return (dup ? DUP_FLAG : 0) | (qos << 1) | (retain ? RETAIN_FLAG : 0)
}

/** All that comes before the payload. `packetId` is 0 at QoS 0, and `properties` is undefined before MQTT 5. */
export function publishHeader(
  flags: number,
  topic: ByteString,
  packetId: number,
  properties: ByteString | undefined,
  payloadBytes: number,
): ByteString {
  let fields = uint16(topic.length) + topic
  if (packetId > 0) fields += uint16(packetId)
  if (properties !== undefined) fields += varInt(properties.length) + properties
  return fixedHeader((PACKET_TYPE.publish << 4) | flags, fields.length + payloadBytes) + fields
}

/** A whole packet in one buffer, where mqtt-packet makes up to six. Text is sent as UTF-8. */
export function encodePublish(
  flags: number,
  topic: string,
  packetId: number,
  properties: ByteString | undefined,
  payload: Buffer | string,
): Buffer {
  const payloadBytes = Buffer.byteLength(payload)
  const header = publishHeader(flags, encodeUtf8(topic), packetId, properties, payloadBytes)
  const packet = Buffer.allocUnsafe(header.length + payloadBytes)
  packet.write(header, 'latin1')
  if (typeof payload === 'string') packet.write(payload, header.length)
  else packet.set(payload, header.length)
  return packet
}

/** MQTT 5 allows the same short form when there is no reason to give. */
export function acknowledgement(firstByte: number, packetId: number): ByteString {
  return String.fromCharCode(firstByte, 2, packetId >> 8, packetId & 0xff)
}

export function encodeAcknowledgement(kind: keyof typeof ACKNOWLEDGEMENT, packetId: number): Buffer {
  const packet = Buffer.allocUnsafe(4)
  packet.writeUInt32BE(ACKNOWLEDGEMENT[kind] * 2 ** 24 + (2 << 16) + packetId)
  return packet
}
