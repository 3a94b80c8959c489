// The few packets that the engine writes itself. Each is one buffer, where mqtt-packet makes up to six.
import type { Message } from '../../../mqtt/message'
import type { Delivery } from '../store/queue'

export const SUBSCRIPTION_REFUSED = 0x80
const SUBACK = 9

/** The upper half of the first byte, for each packet that a client may send. */
export const PACKET_TYPE = {
  connect: 1,
  publish: 3,
  puback: 4,
  pubrec: 5,
  pubrel: 6,
  pubcomp: 7,
  subscribe: 8,
  unsubscribe: 10,
  pingreq: 12,
  disconnect: 14,
}

/** A CONNACK in the layout of MQTT 5, with the reason "unsupported protocol version". */
export const MQTT_5_REFUSAL = Buffer.from([0x20, 3, 0, 0x84, 0])

/** [MQTT-3.1.2-2] A CONNACK with the return code "unacceptable protocol version". */
export const LEVEL_REFUSAL = Buffer.from([0x20, 2, 0, 1])

/** What a SUBSCRIBE or UNSUBSCRIBE asks for. */
export interface FilterRequest {
  packetId: number
  filters: { filter: string; qos: number }[]
}

/** A packet with only its fixed header filled in. */
function startPacket(firstByte: number, bodyBytes: number): Buffer {
  const lengthBytes = bodyBytes < 2 ** 7 ? 1 : bodyBytes < 2 ** 14 ? 2 : bodyBytes < 2 ** 21 ? 3 : 4
  const packet = Buffer.allocUnsafe(1 + lengthBytes + bodyBytes)
  packet[0] = firstByte
  for (let at = 1, rest = bodyBytes; at <= lengthBytes; at++, rest >>= 7) {
    packet[at] = (rest & 0x7f) | (at < lengthBytes ? 0x80 : 0)
  }
  return packet
}

/** A PUBLISH packet with everything filled in up to the last `restBytes`. */
function startPublish(flags: number, topic: string, restBytes: number): Buffer {
  const topicBytes = Buffer.byteLength(topic)
  const bodyBytes = 2 + topicBytes + restBytes
  const packet = startPacket((PACKET_TYPE.publish << 4) | flags, bodyBytes)
  packet.write(topic, packet.writeUInt16BE(topicBytes, packet.length - bodyBytes))
  return packet
}

/** At QoS 0 and with no retain flag, the same bytes serve every subscriber. */
export function encodePlainPublish({ topic, payload }: Message): Buffer {
  const packet = startPublish(0, topic, payload.length)
  packet.set(payload, packet.length - payload.length)
  return packet
}

export function encodePublish({ stored, qos, retain, packetId }: Delivery, isRepeat: boolean): Buffer {
  const { topic, bytes } = stored
  const flags = (isRepeat ? 0b1000 : 0) | (qos << 1) | (retain ? 1 : 0)
  const packet = startPublish(flags, topic, bytes.length + (packetId === undefined ? 0 : 2))
  const payloadAt = packet.length - bytes.length
  if (packetId !== undefined) packet.writeUInt16BE(packetId, payloadAt - 2)
  packet.write(bytes, payloadAt, 'latin1')
  return packet
}

export function encodePubrel({ packetId = 0 }: Delivery): Buffer {
  return Buffer.from([(PACKET_TYPE.pubrel << 4) | 0b10, 2, packetId >> 8, packetId & 0xff])
}

export function encodeSuback({ packetId, filters }: FilterRequest, granted: Set<string>): Buffer {
  const codes = filters.map(({ filter, qos }) => (granted.has(filter) ? qos : SUBSCRIPTION_REFUSED))
  const packet = startPacket(SUBACK << 4, 2 + codes.length)
  packet.set(codes, packet.writeUInt16BE(packetId, packet.length - codes.length - 2))
  return packet
}
