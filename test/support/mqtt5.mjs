// Packets of MQTT 5, and bytes for those that no library would write.
import { subscribePacket } from './wire.mjs'

export const V5 = { protocolVersion: 5 }

/** The CONNECT options of a session that outlasts its connection. */
export const lasting = (clientId, sessionExpiryInterval = 300, properties) => ({
  ...V5,
  clientId,
  clean: false,
  properties: { sessionExpiryInterval, ...properties },
})

export function subscribeWith(topic, { id, qos = 1, ...options } = {}) {
  const packet = { ...subscribePacket(topic), subscriptions: [{ topic, qos, ...options }] }
  return id ? { ...packet, properties: { subscriptionIdentifier: id } } : packet
}

export const text = (value) => [0, Buffer.byteLength(value), ...Buffer.from(value)]

/** Each part is a byte or a list of them, and the body is shorter than 128 bytes. */
export const packetOf = (firstByte, ...parts) =>
  Buffer.from([firstByte, parts.flat().length, ...parts.flat()])

export const propertyList = (...parts) => [parts.flat().length, ...parts.flat()]

export const connectBytes = (level, flags, ...rest) =>
  packetOf(0x10, text(level === 3 ? 'MQIsdp' : 'MQTT'), level, flags, 0, 0, ...rest)

/** Without the null prototypes of mqtt-packet, which `deepEqual` would mind. */
export const plain = (value) => (value === undefined ? undefined : structuredClone(value))
