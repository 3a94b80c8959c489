import { createServer, type AddressInfo, type Server, type Socket } from 'node:net'
import type { Authenticator } from '../../access/authenticator'
import type { TlsMaterial } from '../../access/policy'
import { isWebSocket, type Listener, type WantedListener } from '../../settings/listeners'
import { memoryBudgets } from '../budgets'
import type { EngineSettings } from '../engine'
import { listen } from '../listen'
import { peerOf, type Accept } from './peer'
import type { SecureServer } from './tls'

// The system notices a peer that has vanished, even if the client turned MQTT's keep-alive off.
const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 }
const HANDSHAKE_BYTES = 16 * 1024
const NO_MEMORY = 'The broker has reached its budget ("maxMemoryBytes").'

export interface ListenerHandlers {
  accept: Accept
  /** A handshake failed, before there was any MQTT. */
  refused: (address: string, reason: string) => void
  failed: (error: Error) => void
}

/** The open ports. Whatever the transport, the handlers get a plain stream of MQTT bytes. */
export class Listeners {
  private readonly servers: Server[] = []
  private readonly secure: SecureServer[] = []
  private readonly sockets = new Set<Socket>()

  constructor(
    private readonly settings: EngineSettings,
    private readonly authenticator: Pick<Authenticator, 'pskOf'>,
    private readonly handlers: ListenerHandlers,
  ) {}

  openPrivate(): Promise<AddressInfo> {
    const server = createServer(SOCKET_OPTIONS, (socket) => {
      this.handlers.accept(socket, peerOf(socket, true))
    })
    return this.bind(server, { address: '127.0.0.1', port: 0 })
  }

  async open(wanted: WantedListener, tls: TlsMaterial | undefined): Promise<Listener> {
    const server = await this.serverFor(wanted, tls)
    // The memory budget knows of a connection only after its handshake.
    if (wanted.protocol !== 'mqtt')
      server.maxConnections = Math.ceil(memoryBudgets(this.settings).engineBytes / HANDSHAKE_BYTES)
    server.on('drop', (peer) => this.handlers.refused(peer?.remoteAddress ?? '', NO_MEMORY))
    const { address, port } = await this.bind(server, wanted)
    return { protocol: wanted.protocol, address, port }
  }

  applyTls(tls: TlsMaterial): void {
    for (const server of this.secure) server.renew(tls)
  }

  stopAccepting(): void {
    for (const server of this.servers.splice(0)) server.close()
  }

  /** Ends the sockets that are left, such as those in the middle of a handshake. */
  destroySockets(): void {
    for (const socket of this.sockets) socket.destroy()
  }

  /** TLS and WebSockets are loaded only when they are used, which keeps the process small. */
  private async serverFor(
    { protocol, security }: WantedListener,
    tls: TlsMaterial | undefined,
  ): Promise<Server> {
    const { handlers, settings } = this
    const accept = isWebSocket({ protocol })
      ? (await import('./websocket.js')).overWebSocket(settings, handlers)
      : handlers.accept
    if (security === 'none') {
      return createServer(SOCKET_OPTIONS, (socket) => accept(socket, peerOf(socket)))
    }
    const { certificateServer, pskServer } = await import('./tls.js')
    const options = { socketOptions: SOCKET_OPTIONS, accept, refused: handlers.refused }
    if (security === 'psk') return pskServer(this.authenticator, options)
    if (!tls) throw new Error('A TLS listener was asked for without a certificate.')
    const secure = certificateServer(tls, settings, options)
    this.secure.push(secure)
    return secure.server
  }

  private async bind(server: Server, endpoint: { address: string; port: number }): Promise<AddressInfo> {
    const { sockets } = this
    function forget(this: Socket): void {
      sockets.delete(this)
    }
    server.on('connection', (socket) => sockets.add(socket.on('close', forget)))
    const bound = await listen(server, endpoint)
    this.servers.push(server.on('error', this.handlers.failed))
    return bound
  }
}
