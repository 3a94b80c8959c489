// The listeners that a config of the user's own opens, and whom they admit.
import type { Listener } from '../../../settings/listeners'
import type { Option } from './own-config'
import type { Endpoint } from './setup'

const DEFAULT_PORT = 1883

export interface OwnListener extends Listener {
  /** Of a Unix socket, which has no address or port. */
  path: string | undefined
  admitsAnyone: boolean
  /** Plain MQTT, with topics and client ids left as they are sent. */
  suitsOwnClients: boolean
  /** On 2.0 a WebSocket listener ignores its IPv4 address unless it also has `socket_domain ipv4`. */
  mayIgnoreAddress: boolean
}

type OptionValues = Map<string, string>

export function isOn(value: string | undefined): boolean {
  return value === 'true' || value === '1'
}

/** An option belongs to the `listener` line above it. Those above the first are the default listener's. */
function groupByListener(options: Option[]): OptionValues[] {
  const defaultListener: OptionValues = new Map()
  const groups = [defaultListener]
  for (const { name, value } of options) {
    if (name === 'listener') groups.push(new Map())
    const group = name === 'port' || name === 'bind_address' ? defaultListener : groups.at(-1)
    group?.set(name, value)
  }
  if (!defaultListener.has('port') && !defaultListener.has('bind_address')) return groups.slice(1)
  const where = [defaultListener.get('port') ?? DEFAULT_PORT, defaultListener.get('bind_address') ?? '']
  defaultListener.set('listener', where.join(' '))
  return groups
}

function describe(own: OptionValues, allowsAnonymous: boolean): OwnListener {
  const [port = '', address = ''] = (own.get('listener') ?? '').split(/\s+/)
  const isWebSocket = own.get('protocol') === 'websockets'
  const isEncrypted = own.has('certfile') || own.has('psk_hint')
  const isSocket = Number(port) === 0
  return {
    protocol: isWebSocket ? (isEncrypted ? 'wss' : 'ws') : isEncrypted ? 'mqtts' : 'mqtt',
    address: address || (own.get('socket_domain') === 'ipv6' ? '::' : '0.0.0.0'),
    port: Number(port),
    path: isSocket ? address : undefined,
    admitsAnyone: allowsAnonymous && !isOn(own.get('require_certificate')) && !own.has('psk_hint'),
    suitsOwnClients:
      !isEncrypted &&
      (own.get('protocol') ?? 'mqtt') === 'mqtt' &&
      !['mount_point', 'enable_proxy_protocol'].some((name) => own.has(name)) &&
      !isOn(own.get('use_username_as_clientid')),
    mayIgnoreAddress: isWebSocket && !address.includes(':') && own.get('socket_domain') !== 'ipv4',
  }
}

export function findListeners(options: Option[]): OwnListener[] {
  const all: OptionValues = new Map(options.map(({ name, value }) => [name, value]))
  const groups = groupByListener(options)
  // With none, Mosquitto serves anonymous clients on this machine only.
  if (groups.length === 0) return [describe(new Map([['listener', `${DEFAULT_PORT} 127.0.0.1`]]), true)]
  return groups.map((own) => {
    const security = isOn(all.get('per_listener_settings')) ? own : all
    return describe(own, isOn(own.get('listener_allow_anonymous') ?? security.get('allow_anonymous')))
  })
}

export function endpointOf({ path, address, port }: OwnListener): Endpoint {
  if (path !== undefined) return { path }
  return { host: address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address, port }
}
