import { toError } from '../../base/errors'
import { formatHost, type Address } from '../../settings/address'
import type { Link } from '../managed-broker'
import type { ConnectionOptions, ProtocolVersion } from '../options'
import { HungUp, networkFault, WrongProtocol } from './causes'
import { openStream } from './transport'
import { NetworkConnection, type ByteCounts, type ConnectOptions, type Handshake } from './network-connection'

interface ProtocolVariant {
  protocolVersion: ProtocolVersion
  bridgeMode: boolean
}

export interface ConnectAttempt {
  options: ConnectionOptions
  clientId: string
  counts: ByteCounts
  signal: AbortSignal
  /** Throws to turn down a broker that has accepted the connection. */
  vet?: ((handshake: Handshake) => void) | undefined
}

export interface Connected {
  network: NetworkConnection
  handshake: Handshake
}

/** The options for reaching a managed broker as it runs now. */
export function viaLink(options: ConnectionOptions, link: Link): ConnectionOptions {
  const { host, port, username, password, protocolVersion } = link
  return {
    ...options,
    addresses: [{ protocol: 'mqtt', host, port, path: '' }],
    username,
    password,
    protocolVersion,
  }
}

function variants({ protocolVersion, bridgeMode }: ConnectionOptions): ProtocolVariant[] {
  const versions: ProtocolVersion[] = protocolVersion === 'auto' ? [5, 4, 3] : [protocolVersion]
  return versions.flatMap((version) =>
    (bridgeMode && version < 5 ? [true, false] : [false]).map((bit) => ({
      protocolVersion: version,
      bridgeMode: bit,
    })),
  )
}

function connectOptionsOf({ options, clientId }: ConnectAttempt, variant: ProtocolVariant): ConnectOptions {
  const { username, password, clean, will, userProperties, sessionExpiryS } = options
  return {
    ...variant,
    protocolId: variant.protocolVersion === 3 ? 'MQIsdp' : 'MQTT',
    clientId,
    username,
    password,
    clean,
    will,
    keepalive: options.keepaliveS,
    // Our own deadline covers the whole attempt, and comes first.
    connectTimeout: options.connectTimeoutMs * 2,
    properties: { sessionExpiryInterval: sessionExpiryS, ...(userProperties && { userProperties }) },
  }
}

async function tryVariant(
  attempt: ConnectAttempt,
  address: Address,
  variant: ProtocolVariant,
): Promise<Connected> {
  const { options } = attempt
  const deadline = new AbortController()
  const giveUp = (): void =>
    deadline.abort(new Error(`No answer from ${formatHost(address)}. Check the address and the network.`))
  const timer = setTimeout(giveUp, options.connectTimeoutMs)
  attempt.signal.addEventListener('abort', giveUp)
  const { signal } = deadline
  try {
    const subprotocol = variant.protocolVersion === 3 ? 'mqttv3.1' : 'mqtt'
    const stream = await openStream(address, options, subprotocol, signal).catch((error: unknown) => {
      throw signal.aborted ? signal.reason : networkFault(error, address)
    })
    const network = new NetworkConnection(stream, address, connectOptionsOf(attempt, variant), attempt.counts)
    signal.addEventListener('abort', () => network.destroy(toError(signal.reason)))
    try {
      const handshake = await network.accepted
      attempt.vet?.(handshake)
      return { network, handshake }
    } catch (error) {
      await network.end()
      throw error
    }
  } finally {
    clearTimeout(timer)
    attempt.signal.removeEventListener('abort', giveUp)
  }
}

async function negotiate(attempt: ConnectAttempt, address: Address): Promise<Connected> {
  let firstFault: Error | undefined
  for (const variant of variants(attempt.options)) {
    attempt.signal.throwIfAborted()
    try {
      return await tryVariant(attempt, address, variant)
    } catch (error) {
      // Many brokers hang up on a version that they do not know, without a word.
      if (!(error instanceof WrongProtocol || error instanceof HungUp)) throw error
      firstFault ??= error
    }
  }
  if (firstFault instanceof WrongProtocol) throw firstFault
  throw new Error(
    `${formatHost(address)} does not answer in MQTT. Check the port, and whether it needs TLS or a WebSocket.`,
    { cause: firstFault },
  )
}

/** Tries each address in turn, and on each the newest protocol first. Throws why the first address failed. */
export async function connect(attempt: ConnectAttempt): Promise<Connected> {
  let firstFault: unknown
  for (const address of attempt.options.addresses) {
    try {
      return await negotiate(attempt, address)
    } catch (error) {
      firstFault ??= error
    }
  }
  throw toError(firstFault)
}
