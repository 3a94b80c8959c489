import { toError } from '../../base/errors'
import { formatHost, type Address } from '../../settings/address'
import type { Link } from '../managed-broker'
import type { ConnectionOptions, ProtocolVersion } from '../options'
import { HungUp, networkFault, WrongProtocol } from './causes'
import { openStream } from './transport'
import { Uplink } from './pinger'
import { NetworkConnection, type ByteCounts, type Handshake } from './network-connection'

// A broker that has spoken a protocol is asked for no older one until it has hung up on it so many times in a row.
const HANG_UPS_TO_FALL_BACK = 3

interface ProtocolVariant {
  protocolVersion: ProtocolVersion
  bridgeMode: boolean
}

/** What earlier attempts have shown. */
export class ConnectHistory {
  readonly uplink = new Uplink()
  /** By address, how many more hang-ups on the newest protocol are taken for a passing fault. */
  readonly patience = new Map<string, number>()
}

export interface ConnectAttempt {
  history: ConnectHistory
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

async function tryVariant(
  attempt: ConnectAttempt,
  address: Address,
  variant: ProtocolVariant,
): Promise<Connected> {
  const { options, clientId, counts, history } = attempt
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
    const network = new NetworkConnection(
      stream,
      address,
      { ...options, ...variant, clientId },
      counts,
      history.uplink,
    )
    signal.addEventListener('abort', () => network.destroy(toError(signal.reason)))
    try {
      return { network, handshake: await network.accepted }
    } catch (error) {
      await network.end()
      throw error
    }
  } finally {
    clearTimeout(timer)
    attempt.signal.removeEventListener('abort', giveUp)
  }
}

/**
 * Many brokers hang up on a version that they do not know, without a word, but so does one that is restarting. So
 * once an older version has shown that the broker is up, the newer ones get a second try.
 */
async function negotiate(attempt: ConnectAttempt, address: Address, isSecondTry = false): Promise<Connected> {
  const { patience } = attempt.history
  const place = formatHost(address)
  let firstFault: Error | undefined
  let isInDoubt = false
  for (const variant of variants(attempt.options)) {
    attempt.signal.throwIfAborted()
    let connected
    try {
      connected = await tryVariant(attempt, address, variant)
    } catch (error) {
      if (!(error instanceof WrongProtocol || error instanceof HungUp)) throw error
      isInDoubt = error instanceof HungUp
      const left = patience.get(place) ?? 0
      patience.set(place, isInDoubt ? left - 1 : 0)
      if (isInDoubt && left > 0) throw error
      firstFault ??= error
      continue
    }
    if (!firstFault) patience.set(place, HANG_UPS_TO_FALL_BACK)
    if (!isInDoubt || isSecondTry) return connected
    await connected.network.end()
    return negotiate(attempt, address, true)
  }
  if (firstFault instanceof WrongProtocol) throw firstFault
  throw new Error(
    `${place} does not answer in MQTT. Check the port, and whether it needs TLS or a WebSocket.`,
    { cause: firstFault },
  )
}

/** Tries each address in turn, and on each the newest protocol first. Throws why the first address failed. */
export async function connect(attempt: ConnectAttempt): Promise<Connected> {
  let firstFault: unknown
  for (const address of attempt.options.addresses) {
    let connected
    try {
      connected = await negotiate(attempt, address)
      attempt.vet?.(connected.handshake)
      return connected
    } catch (error) {
      await connected?.network.end()
      firstFault ??= error
    }
  }
  throw toError(firstFault)
}
