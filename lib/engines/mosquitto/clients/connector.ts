import { connect, type Socket } from 'node:net'
import type { Login } from '../../../mqtt/message'
import type { Endpoint, LoginEndpoint } from '../config/setup'

// The log can tell of a connection a little after it has closed.
const REMEMBERED_MS = 5_000

/** A way into Mosquitto for the package's own clients. */
export interface PrivateAccess {
  connect(): Socket
  login: Login | undefined
}

/** Opens the package's own connections to Mosquitto, and knows them again in its log. */
export class Connector {
  private readonly paths = new Set<string>()
  private readonly localPorts = new Map<Socket, number | undefined>()

  doorAt({ endpoint, login }: LoginEndpoint): PrivateAccess {
    return { connect: () => this.connect(endpoint), login }
  }

  private connect(endpoint: Endpoint): Socket {
    const socket = connect({ ...endpoint, noDelay: true })
    if ('path' in endpoint) {
      this.paths.add(endpoint.path)
      return socket
    }
    this.localPorts.set(socket, undefined)
    return socket
      .once('connect', () => this.localPorts.set(socket, socket.localPort))
      .once('close', () => setTimeout(() => this.localPorts.delete(socket), REMEMBERED_MS).unref())
  }

  /** Whether a peer's address and port, as Mosquitto logs them, are one of ours. */
  owns(address: string, port: number): boolean {
    if (this.paths.has(address)) return true
    for (const [socket, localPort] of this.localPorts) {
      if ((localPort ?? socket.localPort) === port && address === (socket.localAddress ?? address))
        return true
    }
    return false
  }
}
