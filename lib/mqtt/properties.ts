// The properties of MQTT 5 (section 2.2.2). Those of a message are kept as the bytes that came, because an
// object cannot hold the order of user properties.
import {
  encodeText,
  toBuffer,
  toByteString,
  uint16,
  uint32,
  varInt,
  withLength,
  type ByteString,
} from './bytes'
import { FieldReader } from './fields'
import { malformed, MqttError, protocolError, REASON } from './reason-codes'

const PROPERTIES = {
  payloadFormatIndicator: [0x01, 'flag'],
  messageExpiryInterval: [0x02, 'uint32'],
  contentType: [0x03, 'text'],
  responseTopic: [0x08, 'text'],
  correlationData: [0x09, 'binary'],
  subscriptionIdentifier: [0x0b, 'varInt'],
  sessionExpiryInterval: [0x11, 'uint32'],
  assignedClientIdentifier: [0x12, 'text'],
  serverKeepAlive: [0x13, 'uint16'],
  authenticationMethod: [0x15, 'text'],
  authenticationData: [0x16, 'binary'],
  requestProblemInformation: [0x17, 'flag'],
  willDelayInterval: [0x18, 'uint32'],
  requestResponseInformation: [0x19, 'flag'],
  reasonString: [0x1f, 'text'],
  receiveMaximum: [0x21, 'uint16'],
  topicAliasMaximum: [0x22, 'uint16'],
  topicAlias: [0x23, 'uint16'],
  userProperties: [0x26, 'pairs'],
  maximumPacketSize: [0x27, 'uint32'],
} as const

interface ValueOfType {
  flag: boolean
  uint16: number
  uint32: number
  varInt: number
  text: string
  binary: Buffer
  /** A name that is repeated has a list. */
  pairs: Record<string, string | string[]>
}

export type PropertyName = keyof typeof PROPERTIES
export type PropertyValues = {
  [Name in PropertyName]?: ValueOfType[(typeof PROPERTIES)[Name][1]] | undefined
}

const NAME_BY_ID = new Map<number, PropertyName>(
  Object.entries(PROPERTIES).map(([name, [id]]) => [id, name as PropertyName]),
)

/** [MQTT-3.3.2-4] [MQTT-3.3.2-15 to 20] What a server passes on unaltered. */
export const FORWARDED: readonly PropertyName[] = [
  'payloadFormatIndicator',
  'contentType',
  'responseTopic',
  'correlationData',
  'userProperties',
]

function readValue(reader: FieldReader, name: Exclude<PropertyName, 'userProperties'>): unknown {
  const [, type] = PROPERTIES[name]
  if (type === 'binary') return toBuffer(reader.binary())
  if (type !== 'flag') return reader[type]()
  const flag = reader.byte()
  if (flag > 1) throw protocolError(`It sent the property ${name} with a value other than 0 or 1.`)
  return flag === 1
}

function readPair(reader: FieldReader, values: PropertyValues): void {
  const pairs = (values.userProperties ??= Object.create(null) as ValueOfType['pairs'])
  const [name, value] = [reader.text(), reader.text()]
  const earlier = pairs[name]
  if (Array.isArray(earlier)) earlier.push(value)
  else pairs[name] = earlier === undefined ? value : [earlier, value]
}

export interface ReadProperties {
  values: PropertyValues
  /** Those that are FORWARDED, as they came. */
  forwarded: ByteString
}

export const NO_PROPERTIES: ReadProperties = { values: {}, forwarded: '' }

function readList(
  reader: FieldReader,
  allowed: readonly PropertyName[],
  maxCount = Infinity,
): ReadProperties {
  const values: Record<string, unknown> = {}
  const forwarded: Buffer[] = []
  for (let count = 1; !reader.isRead; count++) {
    if (count > maxCount)
      throw new MqttError(REASON.quotaExceeded, `It sent more than ${maxCount} properties in one packet.`)
    const start = reader.at
    const name = NAME_BY_ID.get(reader.varInt())
    if (!name || !allowed.includes(name)) throw malformed('It sent a property that this packet may not have.')
    if (name === 'userProperties') readPair(reader, values)
    else if (name in values) throw protocolError(`It sent the property ${name} twice.`)
    else values[name] = readValue(reader, name)
    if (FORWARDED.includes(name)) forwarded.push(reader.buffer.subarray(start, reader.at))
  }
  return { values, forwarded: toByteString(Buffer.concat(forwarded)) }
}

/** Reads a packet's properties, starting at their length. Throws an MqttError if one is not allowed. */
export function readProperties(
  reader: FieldReader,
  allowed: readonly PropertyName[],
  maxCount?: number,
): ReadProperties {
  const length = reader.varInt()
  return length === 0
    ? NO_PROPERTIES
    : readList(new FieldReader(reader.buffer, reader.skip(length), reader.at), allowed, maxCount)
}

/** The values of properties that were forwarded or encoded here. */
export function decodeProperties(bytes: ByteString): PropertyValues {
  return readList(new FieldReader(toBuffer(bytes)), [...NAME_BY_ID.values()]).values
}

const WRITERS: { [Type in keyof ValueOfType]: (value: ValueOfType[Type]) => ByteString[] } = {
  flag: (value) => [value ? '\x01' : '\0'],
  uint16: (value) => [uint16(value)],
  uint32: (value) => [uint32(value)],
  varInt: (value) => [varInt(value)],
  text: (value) => [encodeText(value)],
  binary: (value) => [withLength(toByteString(value))],
  pairs: (pairs) =>
    Object.entries(pairs).flatMap(([name, values]) =>
      [values].flat().map((value) => encodeText(name) + encodeText(value)),
    ),
}

/** Without the length that goes before them. The values must be in range. */
export function encodeProperties(values: PropertyValues): ByteString {
  let bytes = ''
  for (const [name, value] of Object.entries<unknown>(values)) {
    if (value === undefined) continue
    const [id, type] = PROPERTIES[name as PropertyName]
    for (const field of WRITERS[type](value as never)) bytes += String.fromCharCode(id) + field
  }
  return bytes
}

/** With the length that goes before them. */
export function encodePropertyList(values: PropertyValues): ByteString {
  const bytes = encodeProperties(values)
  return varInt(bytes.length) + bytes
}
