// The values of `msg.action` that both client nodes know.
import type { NodeAPI } from 'node-red'
import type { Connection, ConnectionState } from '../../../lib/client/connection'
import { readOptions } from '../../connection/options'
import { encodePayload } from '../../../lib/client/payloads'
import type { Pool } from '../../../lib/client/pool/pool'
import type { ConnectionOptions } from '../../../lib/client/options'
import type { Target } from './clients'

type ActionFields = Record<string, unknown>

const ANNOUNCEMENTS = ['birth', 'close', 'will'] as const

const asFields = (value: unknown): ActionFields | undefined =>
  typeof value === 'object' && value !== null ? (value as ActionFields) : undefined

export function unknownAction(action: unknown, known: string[]): Error {
  const what = typeof action === 'string' ? `"${action}" is not an action` : 'The message names no action'
  return new Error(`${what} of this node. Set msg.action to one of ${known.join(', ')}.`)
}

/** `msg.broker` under the names of the connection's own fields. */
function savedFormOf({ force, username, ...overrides }: ActionFields): ActionFields {
  if (username !== undefined) overrides.user = username
  if (overrides.broker !== undefined || overrides.url !== undefined) overrides.manager ??= ''
  if (overrides.broker !== undefined) overrides.url ??= ''
  if (overrides.protocolVersion !== undefined) overrides.compatmode ??= false
  overrides.sessionExpiry ??= overrides.sessionExpiryInterval
  for (const kind of ANNOUNCEMENTS.filter((name) => name in overrides)) {
    const { topic = '', qos = 0, retain = false, properties = {} } = asFields(overrides[kind]) ?? {}
    Object.assign(overrides, {
      [`${kind}Topic`]: topic,
      [`${kind}Qos`]: qos,
      [`${kind}Retain`]: retain,
      [`${kind}Msg`]: properties,
    })
  }
  return Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined))
}

function override(RED: NodeAPI, { connection }: Target, overrides: ActionFields): ConnectionOptions {
  if (!connection) throw new Error('msg.broker needs a node that uses a connection, not a broker node.')
  const saved = { ...connection.saved, ...savedFormOf(overrides) }
  const options = readOptions(RED, connection.id, saved)
  // Unlike a saved payload, one from a message need not be text.
  for (const kind of ANNOUNCEMENTS) {
    const message = options[kind]
    if (message && kind in saved) message.payload = encodePayload(asFields(saved[kind])?.payload)
  }
  connection.saved = saved
  return options
}

/** Resolves when connected. Rejects if an attempt fails, though the connection keeps trying. */
function firstAttempt(connection: Connection): Promise<void> {
  return new Promise((resolve, reject) => {
    const check = (state: ConnectionState): void => {
      if (state.name === 'waiting' || (state.name === 'connecting' && !state.cause)) return
      connection.off('state', check)
      if (state.name === 'connected') resolve()
      else reject(state.cause ?? new Error('The connection was closed before it was made.'))
    }
    connection.on('state', check)
    check(connection.state)
  })
}

export async function connect(
  RED: NodeAPI,
  pool: Pool,
  target: Target,
  current: Connection,
  given: unknown,
): Promise<void> {
  const overrides = asFields(given)
  const isActive = current.state.name !== 'disconnected'
  if (isActive && !overrides) return
  if (isActive && !overrides?.force) {
    throw new Error('Already connected. Disconnect first, or set msg.broker.force to change the connection.')
  }
  const options = overrides ? override(RED, target, overrides) : target.options
  // Both steps are taken in this turn, so that actions take effect in the order of their messages.
  const disconnected = disconnect(pool, target)
  await Promise.all([disconnected, firstAttempt(pool.redirect(target, { ...options, autoConnect: true }))])
}

export async function disconnect(pool: Pool, target: Target): Promise<void> {
  pool.redirect(target, { ...target.options, autoConnect: false })
  await pool.closed
}

/** The answer to `getStatus`. */
export function statusReport(connection: Connection, queued = connection.queued): ActionFields {
  const { state, address, clientId, lastError } = connection
  const { connects, unmatched, ...traffic } = connection.traffic
  return {
    state: state.name,
    address,
    clientId,
    protocolVersion: state.name === 'connected' ? state.handshake.protocolVersion : null,
    queued,
    ...traffic,
    ...(unmatched > 0 && { unmatched }),
    reconnects: Math.max(0, connects - 1),
    lastError: lastError?.message ?? null,
  }
}
