import { toByteString, type ByteString } from './bytes'
import type { Message, PackedMessage } from './message'
import { decodeProperties, encodeProperties, type PropertyValues } from './properties'

/** Of the properties, it keeps those that a server passes on. */
export function pack({ topic, payload, qos, retain }: Message, values: PropertyValues = {}): PackedMessage {
  const { payloadFormatIndicator, contentType, responseTopic, correlationData, userProperties } = values
  const forwarded = { payloadFormatIndicator, contentType, responseTopic, correlationData, userProperties }
  const properties = encodeProperties(forwarded)
  return {
    topic,
    payload: toByteString(payload),
    qos,
    retain,
    properties,
    expiryIntervalS: values.messageExpiryInterval,
  }
}

/** Undefined for a message that has none. */
export function unpackProperties(
  properties: ByteString,
  expiryIntervalS: number | undefined,
): PropertyValues | undefined {
  if (properties === '' && expiryIntervalS === undefined) return undefined
  const values = decodeProperties(properties)
  if (expiryIntervalS !== undefined) values.messageExpiryInterval = expiryIntervalS
  return values
}
