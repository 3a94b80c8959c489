// The fields of the connection node, with their defaults. The editor uses this too.
import * as v from 'valibot'
import { messageOf, PermanentError } from '../base/errors'
import { MAX_PACKET_BYTES, type QoS } from '../mqtt/message'
import { isSecure, parseAddress, type Address } from './address'
import { jsonObject, MAX_INTERVAL_S, optional, optionalTopic, seconds } from './client-fields'
import { choice, exactText, field, flag, integer, line, optionalPort, parseFields } from './fields'

export const PROTOCOL_VERSIONS = ['auto', 5, 4, 3] as const

const addressList = field('', 'a list of addresses', (input) => {
  const entries: unknown = typeof input === 'string' ? input.split(/[,;\r\n]|\s+(?=\w+:\/\/)/) : input
  if (!Array.isArray(entries) || !entries.every((entry) => typeof entry === 'string')) return undefined
  return entries.map((entry) => entry.trim()).filter((entry) => entry !== '')
})

const qos = choice([0, 1, 2], 0)

const announcementFields = {
  birthTopic: optionalTopic(),
  birthPayload: exactText(),
  birthQos: qos,
  birthRetain: flag(false),
  birthMsg: jsonObject({}),
  closeTopic: optionalTopic(),
  closePayload: exactText(),
  closeQos: qos,
  closeRetain: flag(false),
  closeMsg: jsonObject({}),
  willTopic: optionalTopic(),
  willPayload: exactText(),
  willQos: qos,
  willRetain: flag(false),
  willMsg: jsonObject({}),
}

export type AnnouncementKind = 'birth' | 'close' | 'will'

const rate = field('', 'a number of messages a second from 0.01, or empty', (input) => {
  // A blank field and 0 both mean no limit.
  const value = typeof input === 'string' ? Number(input.replace(',', '.')) : input
  if (value === 0) return null
  return typeof value === 'number' && value >= 0.01 && value < Infinity ? value : undefined
})

/** What Node-RED saves in the flow. */
export const connectionFields = {
  manager: line(),
  broker: line(),
  /** Blank is the protocol's usual port. */
  port: optionalPort(''),
  fallbackUrls: addressList,
  autoConnect: flag(true),
  protocolVersion: choice(PROTOCOL_VERSIONS, 'auto'),
  keepalive: integer(60, 0, 65_535),

  clientid: line(),
  cleansession: flag(true),
  autoUnsubscribe: flag(false),
  /** Blank keeps a session that is not clean for good, as MQTT 3.1.1 does. */
  sessionExpiry: optional(integer(0, 0, MAX_INTERVAL_S), 'a whole number of seconds'),
  userProps: jsonObject(),

  usetls: flag(false),
  tls: line(),
  /** Counts only without a `tls` node, which has its own. */
  verifyservercert: flag(true),
  pskIdentity: line(),

  connectTimeout: seconds(30),
  reconnectMin: seconds(1),
  reconnectMax: seconds(60),
  /** 0 never gives up. */
  maxReconnectAttempts: integer(0, 0),
  maxInflight: integer(500, 1, 30_000),
  rateLimit: rate,
  maxPacketSize: optional(
    integer(0, 16, MAX_PACKET_BYTES),
    `a number of bytes from 16 to ${MAX_PACKET_BYTES}`,
  ),
  localAddress: line(),
  proxyUrl: line(),

  ...announcementFields,
}

export const CONNECTION_CREDENTIALS = {
  user: { type: 'text' },
  password: { type: 'password' },
  pskKey: { type: 'password' },
  proxyPassword: { type: 'password' },
} as const

const connectionSchema = v.object({
  ...connectionFields,
  // A fault in one of these costs only its message, so `parseAnnouncement` judges them.
  ...v.entriesFromList(
    Object.keys(announcementFields) as (keyof typeof announcementFields)[],
    v.optional(v.unknown()),
  ),
  user: exactText(),
  password: exactText(),
  pskKey: exactText(),
  proxyPassword: exactText(),
  // Node-RED's own node reads these from older flows.
  url: line(),
  compatmode: flag(false),
})

export type ConnectionSettings = v.InferOutput<typeof connectionSchema>

/** The addresses to try, in turn. If any setting asks for TLS, all have it. A managed broker needs none. */
export function addressesOf(settings: ConnectionSettings): Address[] {
  if (settings.manager !== '') return []
  const read = (name: string, typed: string, defaults: { port: number | null; usetls: boolean }): Address => {
    try {
      return parseAddress(typed, defaults)
    } catch (cause) {
      throw new PermanentError(`The setting "${name}" is wrong: ${messageOf(cause)}`, { cause })
    }
  }
  const first = settings.url || settings.broker
  if (first === '') throw new PermanentError('The setting "broker" is empty. Enter the address of a broker.')
  const readAll = (usetls: boolean): Address[] => {
    const main = read('broker', first, { port: settings.port, usetls })
    const alike = { port: main.path === '' ? main.port : null, usetls }
    return [main, ...settings.fallbackUrls.map((typed) => read('fallbackUrls', typed, alike))]
  }
  return readAll(settings.usetls || settings.pskIdentity !== '' || readAll(false).some(isSecure))
}

/** Reads the fields of a birth, close or will message. Its topic is empty if there is none. */
export function parseAnnouncement(
  settings: ConnectionSettings,
  kind: AnnouncementKind,
): { topic: string; payload: string; qos: QoS; retain: boolean; properties: Record<string, unknown> } {
  const own = Object.entries(settings).filter(([name]) => name.startsWith(kind))
  const fields = parseFields(v.object(announcementFields), Object.fromEntries(own))
  return {
    topic: fields[`${kind}Topic`],
    payload: fields[`${kind}Payload`],
    qos: fields[`${kind}Qos`],
    retain: fields[`${kind}Retain`],
    properties: fields[`${kind}Msg`],
  }
}

/** Reads a connection's saved fields and credentials, given as one object. */
export function parseConnectionSettings(saved: object): ConnectionSettings {
  const { userProperties, sessionExpiryInterval } = saved as Record<string, unknown>
  const settings = parseFields(connectionSchema, {
    sessionExpiry: sessionExpiryInterval,
    ...saved,
    ...(userProperties !== undefined && { userProps: userProperties }),
  })
  addressesOf(settings)
  if (settings.pskIdentity !== '' && !/^\s*([\da-f]{2})+\s*$/i.test(settings.pskKey)) {
    throw new PermanentError('The setting "pskKey" must be an even number of hexadecimal digits.')
  }
  return settings
}
