import { randomBytes } from 'node:crypto'
import { formatAddress } from '../settings/address'
import type { Link } from './managed-broker'
import { connect, ConnectHistory, viaLink } from './network/connect'
import type { ConnectionOptions, ProtocolVersion } from './options'

// Somebody is waiting in front of a dialog.
const MAX_WAIT_MS = 10_000

export interface TestResult {
  address: string
  protocolVersion: ProtocolVersion
  elapsedMs: number
}

/**
 * Connects once and leaves, or throws why it could not. It uses a made-up client id, a clean session and no
 * will, so that it neither ousts a running connection nor wipes its session.
 */
export async function testConnection(wanted: ConnectionOptions, link?: Link): Promise<TestResult> {
  const started = performance.now()
  const { network, handshake } = await connect({
    options: {
      ...(link ? viaLink(wanted, link) : wanted),
      clean: true,
      sessionExpiryS: 0,
      will: undefined,
      connectTimeoutMs: Math.min(wanted.connectTimeoutMs, MAX_WAIT_MS),
    },
    clientId: `noderedtest${randomBytes(6).toString('hex')}`,
    history: new ConnectHistory(),
    counts: { bytesIn: 0, bytesOut: 0 },
    signal: new AbortController().signal,
  })
  const elapsedMs = Math.round(performance.now() - started)
  await network.end()
  return { address: formatAddress(handshake.address), protocolVersion: handshake.protocolVersion, elapsedMs }
}
