// A broker's address as people type it. The editor uses this too.
import { PermanentError } from '../base/errors'
import type { Protocol } from './listeners'

export interface Address {
  protocol: Protocol
  /** A name, or an IP address without brackets. */
  host: string
  port: number
  /** With its query. Only WebSockets have one. */
  path: string
}

const PROTOCOLS = new Map<string, Protocol>([
  ['mqtt', 'mqtt'],
  ['tcp', 'mqtt'],
  ['mqtts', 'mqtts'],
  ['ssl', 'mqtts'],
  ['tls', 'mqtts'],
  ['ws', 'ws'],
  ['wss', 'wss'],
])
const WITH_TLS: Record<Protocol, Protocol> = { mqtt: 'mqtts', mqtts: 'mqtts', ws: 'wss', wss: 'wss' }
const DEFAULT_PORTS: Record<Protocol, number> = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 }

const SCHEME = /^([a-z][a-z\d+.-]*)\s*:\/\/\s*/i
const HOST_AND_PORT = /^(?:\[([^\]]*)\]|([^:]*))\s*(?::\s*(\d*))?$/
const HOST_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.-]*$/u

function decode(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    // A password with a bare % was typed as it is.
    return text
  }
}

/** Takes `user:password@` out of an address. `user` and `password` are absent if it had none. */
export function splitLogin(typed: string): { address: string; user?: string; password?: string } {
  const text = typed.trim()
  const scheme = SCHEME.exec(text)?.[0] ?? ''
  const rest = text.slice(scheme.length)
  const at = rest.lastIndexOf('@')
  // An @ may also stand in the path or query that follows a host and port.
  if (at < 0 || /^(\[[^\]]*\]|[^:@/?]*)(:\d+)?[/?]/.test(rest)) return { address: text }
  const [user = '', ...password] = rest.slice(0, at).split(':')
  return {
    address: scheme + rest.slice(at + 1).trim(),
    user: decode(user),
    ...(password.length > 0 && { password: decode(password.join(':')) }),
  }
}

function isIpv6(host: string): boolean {
  try {
    return Boolean(new URL(`http://[${host.replace(/%[\w.-]+$/, '')}]`))
  } catch {
    return false
  }
}

/**
 * Reads `host`, `host:port`, an IPv6 address or a URL. As in Node-RED's own nodes, the separate port counts only
 * where there is no URL. `usetls` turns any address into a secure one.
 */
export function parseAddress(
  typed: string,
  fields: { port?: number | null; usetls?: boolean } = {},
): Address {
  const { address } = splitLogin(typed)
  const refuse = (why: string): never => {
    throw new PermanentError(`The address "${address}" ${why}.`)
  }
  const [prefix = '', scheme] = SCHEME.exec(address) ?? []
  const named =
    PROTOCOLS.get(scheme?.toLowerCase() ?? 'mqtt') ??
    refuse(`must start with one of ${[...PROTOCOLS.keys()].join('://, ')}://, or be a host name`)
  const protocol = fields.usetls ? WITH_TLS[named] : named
  const [, authority = '', path = ''] = /^([^/?]*)(.*)$/s.exec(address.slice(prefix.length)) ?? []
  const [, bracketed, plain, typedPort] = HOST_AND_PORT.exec(authority.trim()) ?? []
  const host = (bracketed ?? plain ?? authority).trim()
  if (!HOST_NAME.test(host) && !isIpv6(host)) refuse('has no valid host. Write it like broker.local:1883')
  const port = typedPort ? Number(typedPort) : ((scheme ? null : fields.port) ?? DEFAULT_PORTS[protocol])
  if (port < 1 || port > 65_535) refuse('must have a port from 1 to 65535')
  return {
    protocol,
    // The name of a network interface, after %, keeps its case.
    host: host.replace(/^[^%]*/, (name) => name.toLowerCase()),
    port,
    path: protocol.startsWith('ws') ? path.replace(/^\/?/, '/') : '',
  }
}

export function isSecure({ protocol }: Address): boolean {
  return protocol === 'mqtts' || protocol === 'wss'
}

export function formatHost({ host, port }: Pick<Address, 'host' | 'port'>): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`
}

/** For people to read. It leaves out the query, which often holds a token. */
export function formatAddress(address: Address): string {
  return `${address.protocol}://${formatHost(address)}${address.path.replace(/\?.*/s, '')}`
}
