import { messageOf } from '../base/errors'
import { MAX_PACKET_BYTES } from '../mqtt/message'
import { isSecure, splitLogin, type Address } from '../settings/address'
import { MAX_INTERVAL_S } from '../settings/client-fields'
import { addressesOf, parseAnnouncement, parseConnectionSettings } from '../settings/connection'
import type { AnnouncementKind, ConnectionSettings } from '../settings/connection'
import type { OutgoingMessage } from './message'
import { readProxyUrl } from './network/proxy'
import { readSavedProperties, readUserProperties } from './properties'

const MAX_WILL_BYTES = 65_535
const ACK_TIMEOUT_MS = 5_000

export type ProtocolVersion = 3 | 4 | 5

/** The contents of certificates and keys, under the names that `tls.connect` knows. */
export interface ClientTls {
  rejectUnauthorized: boolean
  ca?: Buffer | string
  cert?: Buffer | string
  key?: Buffer | string
  pfx?: Buffer
  passphrase?: string
  servername?: string
  ALPNProtocols?: string[]
}

/** Everything that decides what a connection does. It is plain data, so it can be compared or sent over IPC. */
export interface ConnectionOptions {
  /** The id of the managed broker that stands in for addresses, login and protocol version. */
  manager: string | undefined
  addresses: Address[]
  username: string | undefined
  password: string | undefined
  protocolVersion: ProtocolVersion | 'auto'
  /** Below MQTT 5, asks to be treated as a bridge, and connects as a plain client if that is refused. */
  bridgeMode: boolean
  autoConnect: boolean
  /** Blank for a made-up one. */
  clientId: string
  clean: boolean
  sessionExpiryS: number
  autoUnsubscribe: boolean
  userProperties: Record<string, string> | undefined
  keepaliveS: number
  connectTimeoutMs: number
  /** 0 attempts means no limit. */
  reconnect: { minMs: number; maxMs: number; attempts: number }
  /** The measure for how long a broker may take to answer a packet that it has read. */
  ackTimeoutMs: number
  maxInflight: number
  /** Messages a second. */
  rateLimit: number | undefined
  maxPacketSize: number
  tls: ClientTls
  psk: { identity: string; keyHex: string } | undefined
  localAddress: string | undefined
  proxyUrl: string | undefined
  birth: OutgoingMessage | undefined
  close: OutgoingMessage | undefined
  will: OutgoingMessage | undefined
  /** About settings that have no effect, and do not stop the connection. */
  warnings: string[]
}

function readAnnouncement(settings: ConnectionSettings, kind: AnnouncementKind): OutgoingMessage | undefined {
  const { topic, payload, qos, retain, properties } = parseAnnouncement(settings, kind)
  if (topic === '') return undefined
  if (kind === 'will' && Buffer.byteLength(payload) > MAX_WILL_BYTES)
    throw new Error(`The setting "willPayload" is longer than the ${MAX_WILL_BYTES} bytes that MQTT allows.`)
  try {
    return { topic, payload, qos, retain, properties: readSavedProperties(properties, kind === 'will') }
  } catch (cause) {
    throw new Error(`The setting "${kind}Msg" is wrong: ${messageOf(cause)}`, { cause })
  }
}

function sessionExpiryS({ sessionExpiry, protocolVersion }: ConnectionSettings, clean: boolean): number {
  // Under `auto`, a session must not last on one protocol and vanish on the other.
  const isChosen = sessionExpiry !== null && (sessionExpiry > 0 || protocolVersion === 5)
  if (isChosen) return sessionExpiry
  return clean ? 0 : MAX_INTERVAL_S
}

/** `tls` is what the connection's TLS node holds, if it has one. */
export function resolveOptions(settings: ConnectionSettings, tls?: ClientTls): ConnectionOptions {
  const pasted = splitLogin(settings.url || settings.broker)
  const password = settings.password || pasted.password
  const clean = settings.cleansession || settings.clientid === ''
  const addresses = addressesOf(settings)
  const warnings: string[] = []
  if (settings.tls !== '' && !addresses.every(isSecure))
    warnings.push('The connection is not encrypted, although it has a TLS configuration. Tick "Use TLS".')
  const announcement = (kind: AnnouncementKind): OutgoingMessage | undefined => {
    try {
      return readAnnouncement(settings, kind)
    } catch (error) {
      warnings.push(`The ${kind} message is left out. ${messageOf(error)}`)
      return undefined
    }
  }
  return {
    manager: settings.manager || undefined,
    addresses,
    // Before MQTT 5 a password cannot travel without a user name, but that may be empty.
    username: settings.user || (pasted.user ?? (password ? '' : undefined)),
    password,
    protocolVersion: settings.compatmode ? 3 : settings.protocolVersion,
    bridgeMode: false,
    autoConnect: settings.autoConnect,
    clientId: settings.clientid,
    clean,
    sessionExpiryS: sessionExpiryS(settings, clean),
    autoUnsubscribe: settings.autoUnsubscribe,
    userProperties: readUserProperties(settings.userProps),
    keepaliveS: settings.keepalive,
    connectTimeoutMs: settings.connectTimeout * 1000,
    reconnect: {
      minMs: settings.reconnectMin * 1000,
      maxMs: Math.max(settings.reconnectMin, settings.reconnectMax) * 1000,
      attempts: settings.maxReconnectAttempts,
    },
    ackTimeoutMs: ACK_TIMEOUT_MS,
    maxInflight: settings.maxInflight,
    rateLimit: settings.rateLimit ?? undefined,
    maxPacketSize: settings.maxPacketSize ?? MAX_PACKET_BYTES,
    tls: tls ?? { rejectUnauthorized: settings.verifyservercert },
    psk: settings.pskIdentity
      ? { identity: settings.pskIdentity, keyHex: settings.pskKey.trim() }
      : undefined,
    localAddress: settings.localAddress || undefined,
    proxyUrl: settings.proxyUrl ? readProxyUrl(settings.proxyUrl, settings.proxyPassword) : undefined,
    birth: announcement('birth'),
    close: announcement('close'),
    will: announcement('will'),
    warnings,
  }
}

/** The link of nodes that name a broker node. Its session collects messages while the flows are away. */
export function managedOptions(brokerId: string): ConnectionOptions {
  return resolveOptions(
    parseConnectionSettings({ manager: brokerId, clientid: 'mqtt-manager-flows', cleansession: false }),
  )
}

/** Equal for connections that would share one session on their broker. Undefined if no two can. */
export function sessionName({ manager, addresses, clientId }: ConnectionOptions): string | undefined {
  return clientId === '' ? undefined : JSON.stringify([manager ?? addresses[0], clientId])
}
