// The listeners that a config of the user's own opens, and whom they admit.
import { networkInterfaces } from 'node:os'
import type { Listener } from '../../../settings/listeners'
import { isOn, wordsOf, type Option } from './own-config'
import type { Endpoint } from './setup'

const DEFAULT_PORT = 1883
const DEFAULT_LISTENERS_OWN = ['port', 'bind_address']
/** With no `listener` line above it, any of these opens the default listener, unless it has the value given. */
const OPENS_DEFAULT_LISTENER = new Map([
  ...[
    ...DEFAULT_LISTENERS_OWN,
    ...['cafile', 'capath', 'certfile', 'keyfile', 'crlfile', 'ciphers', 'ciphers_tls1.3', 'psk_hint'],
    ...['tls_engine', 'tls_engine_kpass_sha1', 'mount_point', 'socket_domain'],
  ].map((name) => [name, undefined] as const),
  ...[
    'require_certificate',
    'use_identity_as_username',
    'use_subject_as_username',
    'use_username_as_clientid',
  ].map((name) => [name, /^(false|0)$/] as const),
  ['max_connections', /^-/],
  ['max_qos', /^2$/],
  ['protocol', /^mqtt$/],
])
/** So do these, if each listener has its own. */
const SECURITY_OPTIONS = ['password_file', 'psk_file', 'plugin', 'auth_plugin']

export interface OwnListener extends Listener {
  /** Of a Unix socket, which has no address or port. */
  path: string | undefined
  admitsAnyone: boolean
  limitsOrigins: boolean
  /** Plain MQTT, with topics and client ids left as they are sent. */
  suitsOwnClients: boolean
  /** On 2.0 a WebSocket listener ignores its IPv4 address unless it also has `socket_domain ipv4`. */
  mayIgnoreAddress: boolean
}

type OptionValues = Map<string, string>

export const isTcp = ({ port }: Pick<Listener, 'port'>): boolean => port > 0 && port <= 65_535

/** As C's `atoi` reads it: up to the first character that is not a digit, and 0 if there is none. */
export const portIn = (value: string | undefined): number => Number.parseInt(value ?? '', 10) || 0

const keywordOf = (own: OptionValues, name: string): string | undefined => wordsOf(own.get(name))[0]

/** An option belongs to the `listener` line above it in the same file, or else to the default listener. */
function groupByListener(options: Option[]): [OptionValues, ...OptionValues[]] {
  const groups: [OptionValues, ...OptionValues[]] = [new Map<string, string>()]
  const latestOfFile = new Map<string | undefined, OptionValues>()
  for (const { name, value, file } of options) {
    if (name === 'listener') {
      const group: OptionValues = new Map()
      groups.push(group)
      latestOfFile.set(file, group)
    }
    const group = DEFAULT_LISTENERS_OWN.includes(name) ? undefined : latestOfFile.get(file)
    ;(group ?? groups[0]).set(name, value)
  }
  return groups
}

function opensDefaultListener(own: OptionValues, isPerListener: boolean): boolean {
  return [...own.keys()].some((name) =>
    OPENS_DEFAULT_LISTENER.has(name)
      ? !OPENS_DEFAULT_LISTENER.get(name)?.test(keywordOf(own, name) ?? '')
      : isPerListener && SECURITY_OPTIONS.includes(name),
  )
}

function addressOfInterface(own: OptionValues): string | undefined {
  const name = own.get('bind_interface')
  const family = keywordOf(own, 'socket_domain') === 'ipv6' ? 'IPv6' : 'IPv4'
  return name && networkInterfaces()[name]?.find((entry) => entry.family === family)?.address
}

function placeOf(own: OptionValues): { port: number; address: string | undefined } {
  if (!own.has('listener')) {
    return {
      port: own.has('port') ? portIn(own.get('port')) : DEFAULT_PORT,
      address: own.get('bind_address'),
    }
  }
  const [port, address] = wordsOf(own.get('listener'))
  return { port: portIn(port), address: address?.startsWith('#') ? undefined : address }
}

function describe(own: OptionValues, allowsAnonymous: boolean): OwnListener {
  const { port, address = addressOfInterface(own) } = placeOf(own)
  const [protocol = 'mqtt', domain] = [keywordOf(own, 'protocol'), keywordOf(own, 'socket_domain')]
  const isWebSocket = protocol === 'websockets'
  // With half of the pair, 2.0 serves plain MQTT and asks nobody for a certificate.
  const hasCertificate = own.has('certfile') && own.has('keyfile')
  const isEncrypted = hasCertificate || own.has('psk_hint')
  const needsProof = hasCertificate ? isOn(own.get('require_certificate')) : own.has('psk_hint')
  return {
    protocol: isWebSocket ? (isEncrypted ? 'wss' : 'ws') : isEncrypted ? 'mqtts' : 'mqtt',
    address: address ?? (domain === 'ipv6' ? '::' : '0.0.0.0'),
    port,
    path: port === 0 ? address : undefined,
    admitsAnyone: allowsAnonymous && !needsProof,
    limitsOrigins: own.has('websockets_origin'),
    suitsOwnClients:
      !isEncrypted &&
      protocol === 'mqtt' &&
      !['mount_point', 'enable_proxy_protocol'].some((name) => own.has(name)) &&
      !isOn(own.get('use_username_as_clientid')),
    mayIgnoreAddress: isWebSocket && !address?.includes(':') && domain !== 'ipv4',
  }
}

export function findListeners(options: Option[]): OwnListener[] {
  const all: OptionValues = new Map(options.map(({ name, value }) => [name, value]))
  const isPerListener = isOn(all.get('per_listener_settings'))
  const [unnamed, ...named] = groupByListener(options)
  const groups = opensDefaultListener(unnamed, isPerListener) ? [unnamed, ...named] : named
  // With none, Mosquitto serves anonymous clients on this machine only.
  if (groups.length === 0) return [describe(new Map([['listener', `${DEFAULT_PORT} 127.0.0.1`]]), true)]
  // Anonymous access is off by default only once the config says where to listen.
  const byDefault = String(!['listener', ...DEFAULT_LISTENERS_OWN].some((name) => all.has(name)))
  return groups.map((own) => {
    const security = isPerListener ? own : all
    const allowsAnonymous = own.get('listener_allow_anonymous') ?? security.get('allow_anonymous')
    return describe(own, isOn(allowsAnonymous ?? byDefault))
  })
}

export function endpointOf({ path, address, port }: OwnListener): Endpoint {
  if (path !== undefined) return { path }
  return { host: address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address, port }
}
