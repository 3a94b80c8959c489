import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { LoginAttempt } from '../../../access/authenticator'

/** What a listener knows of the other end of a connection. */
export interface Peer {
  address: string
  port: number
  /** The port that it connected to. */
  listenerPort: number
  /** It came through the private listener. */
  internal: boolean
  /** The name that the TLS handshake proved. Asked at login, so that a key removed since then proves nothing. */
  proven?: () => LoginAttempt['proven']
}

export type Accept<Stream = Duplex> = (stream: Stream, peer: Peer) => void

export function peerOf(socket: Socket, internal = false): Peer {
  return {
    address: addressOf(socket),
    port: socket.remotePort ?? 0,
    listenerPort: socket.localPort ?? 0,
    internal,
  }
}

/** A listener on all interfaces sees IPv4 clients in IPv6 form. */
export function addressOf(socket: Socket): string {
  return (socket.remoteAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '')
}
