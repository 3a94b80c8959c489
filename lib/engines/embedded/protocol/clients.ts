import type { Authenticator, Identity } from '../../../access/authenticator'
import type { AccessPolicy } from '../../../access/policy'
import { codeOf } from '../../../base/errors'
import type { ClientInfo, EngineObserver, SessionInfo } from '../../engine'
import { ClientConnection } from './connection'
import type { Limits } from '../limits'
import { Refusal, RETURN_CODE } from './login'
import { PacketTooLarge } from './packet-runs'
import { sessionKey } from '../store/session-key'
import type { Sessions } from '../store/sessions'

// Connections that have not logged in do not count as clients. Past this many, the oldest makes way.
const MAX_STRANGERS = 10_000

/** Why a connection ended, as a sentence, unless it was simply closed from the other side. */
function reasonFor({ cause }: ClientConnection): string | undefined {
  if (!cause || ['ECONNRESET', 'EPIPE'].includes(codeOf(cause) ?? '')) return undefined
  // Aedes words its errors as fragments.
  return cause.message.replace(/^./, (letter) => letter.toUpperCase()).replace(/\.?$/, '.')
}

export function reportRefusal(observer: EngineObserver, client: Partial<ClientInfo>, reason: string): void {
  const who = client.id ? `Client ${client.id}` : 'A client'
  observer.log('warning', `${who} from ${client.address ?? 'an unknown address'} was refused. ${reason}`)
  observer.event({ type: 'client-refused', client, reason })
}

/** Follows each connection from its arrival to its end, gives it its session, and reports on it. */
export class Clients {
  private readonly strangers = new Set<ClientConnection>()
  private readonly internal = new Set<ClientConnection>()
  private readonly devices = new Map<ClientConnection, ClientInfo>()

  constructor(
    private readonly authenticator: Authenticator,
    private readonly sessions: Sessions,
    private readonly limits: Limits,
    private readonly observer: EngineObserver,
  ) {
    this.refreshPermissions()
  }

  get count(): number {
    return this.devices.size
  }

  list(): ClientInfo[] {
    return [...this.devices.values()]
  }

  listSessions(): SessionInfo[] {
    return [...this.sessions.all()]
      .filter(({ key, clientId }) => key === sessionKey(clientId, false))
      .map(({ clientId, username, writer, subscriptions, queue: { inFlight, waiting, replaying } }) => ({
        id: clientId,
        username: username ?? null,
        connected: writer !== undefined,
        lastSeenAt: writer ? Date.now() : null,
        expiresAt: null,
        subscriptions: subscriptions.size,
        queued: inFlight.count + waiting.count + replaying.count,
        queuedBytes: inFlight.bytes + waiting.bytes + replaying.bytes,
      }))
  }

  disconnect(id: string): boolean {
    const connection = this.sessions.get(sessionKey(id, false))?.writer
    if (!(connection instanceof ClientConnection)) return false
    connection.destroy(new Error('It was disconnected by a command.'))
    this.leave(connection)
    return true
  }

  endSession(id: string): boolean {
    const wasConnected = this.disconnect(id)
    const session = this.sessions.get(sessionKey(id, false))
    if (session) this.sessions.end(session)
    return wasConnected || session !== undefined
  }

  arrive(connection: ClientConnection): void {
    if (this.strangers.size >= MAX_STRANGERS) {
      const [oldest] = this.strangers
      oldest?.destroy(new Error('Too many connections were waiting to log in.'))
    }
    this.strangers.add(connection)
    connection.once('close', () => this.leave(connection))
  }

  /** Throws a Refusal if there is no room. */
  admit(connection: ClientConnection, key: string, identity: Identity): void {
    if (connection.destroyed) return
    const { id = '', protocolVersion = 0 } = connection.claims
    const { address, internal } = connection.peer
    const rival = this.sessions.get(key)?.writer
    if (rival instanceof ClientConnection) {
      rival.cause ??= new Error('Another client connected with the same id.')
    } else if (!internal && this.devices.size >= this.limits.settings.maxConnections) {
      this.limits.met('maxConnections', id)
      throw new Refusal(RETURN_CODE.serverUnavailable, 'Too many clients are connected ("maxConnections").')
    }
    const username = identity.username ?? null
    connection.identity = identity
    this.strangers.delete(connection)
    if (internal) this.internal.add(connection)
    else this.devices.set(connection, { id, username, address, protocolVersion, connectedAt: Date.now() })
  }

  /** Called once any earlier client with this id has left. */
  openSession(connection: ClientConnection, key: string, clean: boolean): void {
    const username = connection.identity?.username
    connection.session = this.sessions.open(key, !clean, username)
    connection.session.permissions = this.authenticator.permissionsOf(username)
    const client = this.devices.get(connection)
    if (!client) return
    const user = username === undefined ? '' : ` as ${username}`
    this.observer.log('info', `Client ${client.id} connected from ${client.address}${user}.`)
    this.observer.event({ type: 'client-connected', client })
  }

  leave(connection: ClientConnection): void {
    const { session, cause } = connection
    const client = this.devices.get(connection)
    const wasStranger = this.strangers.delete(connection)
    if (!wasStranger && !this.devices.delete(connection) && !this.internal.delete(connection)) return
    if (session?.writer === connection) session.writer = undefined
    if (session?.persistent === false) this.sessions.end(session)
    if (cause instanceof PacketTooLarge || codeOf(cause) === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') {
      this.limits.met('maxPacketSize', connection.claims.id ?? `at ${connection.peer.address}`)
    }
    const reason = reasonFor(connection)
    // A connection that closes without a word is a port scan or a health check.
    if (wasStranger && reason && !connection.peer.internal) {
      reportRefusal(this.observer, { ...connection.claims, address: connection.peer.address }, reason)
    }
    if (client && session) this.reportDeparture(client, reason ?? 'The connection closed.')
  }

  applyAccess(policy: AccessPolicy): void {
    const hasLapsed = this.authenticator.replacePolicy(policy)
    this.refreshPermissions()
    for (const connection of this.devices.keys()) {
      if (connection.identity && hasLapsed(connection.identity)) {
        connection.destroy(new Error('Its login was changed or removed.'))
      }
    }
  }

  closeAll(): void {
    const cause = new Error('The broker is stopping.')
    for (const connection of this.strangers) connection.destroy()
    for (const connection of [...this.devices.keys(), ...this.internal]) connection.destroy(cause)
  }

  private refreshPermissions(): void {
    for (const session of this.sessions.all())
      session.permissions = this.authenticator.permissionsOf(session.username)
  }

  private reportDeparture(client: ClientInfo, reason: string): void {
    this.observer.log('info', `Client ${client.id} disconnected. ${reason}`)
    this.observer.event({ type: 'client-disconnected', client, reason })
  }
}
