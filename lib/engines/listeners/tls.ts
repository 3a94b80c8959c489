import { constants } from 'node:crypto'
import type { ServerOpts, Socket } from 'node:net'
import {
  createServer,
  type SecureContextOptions,
  type Server,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls'
import type { Authenticator } from '../../access/authenticator'
import type { TlsMaterial } from '../../access/policy'
import { codeOf } from '../../base/errors'
import type { EngineSettings } from '../engine'
import { addressOf, peerOf, type Accept, type Peer } from './peer'

const HANDSHAKE_TIMEOUT_MS = 30_000
const TLS_BYTES = 48 * 1024
const MIN_VERSION = 'TLSv1.2'
// With forward secrecy where the device can afford it. All are encrypted.
const PSK_CIPHERS = 'kECDHEPSK:kPSK:!eNULL'

interface Options {
  socketOptions: ServerOpts
  accept: Accept<Socket>
  refused: (address: string, reason: string) => void
}

export interface SecureServer {
  server: Server
  /** Also ends the resumption of earlier TLS sessions, which would skip a new revocation list. */
  renew(tls: TlsMaterial): void
}

function serve(
  tlsOptions: TlsOptions,
  options: Options,
  prove: (socket: TLSSocket) => Peer['proven'],
): Server {
  // The certificate is checked below: Node's own check hangs up without saying who was refused, or why.
  const server = createServer({
    ...options.socketOptions,
    ...tlsOptions,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    rejectUnauthorized: false,
  })
  const rawSockets = new Map<string, Socket>()
  const keyOf = (socket: Socket): string =>
    `${addressOf(socket)} ${socket.remotePort ?? 0} ${socket.localAddress ?? ''}`
  server.on('connection', (raw: Socket) => {
    const key = keyOf(raw)
    rawSockets.set(
      key,
      raw.once('close', () => rawSockets.delete(key)),
    )
  })
  server.on('secureConnection', (socket) => {
    const raw = rawSockets.get(keyOf(socket)) ?? socket
    const address = addressOf(socket)
    if (tlsOptions.requestCert && !socket.authorized) {
      const fault = socket.getPeerX509Certificate() ? String(socket.authorizationError) : 'it sent none'
      options.refused(address, `Its certificate was not accepted (${fault}).`)
      socket.destroy()
    } else {
      options.accept(socket, {
        ...peerOf(socket),
        proven: prove(socket),
        rawBytesRead: () => raw.bytesRead,
        overheadBytes: TLS_BYTES,
      })
    }
  })
  server.on('tlsClientError', (error: Error & { reason?: string }, socket) => {
    if (codeOf(error) !== 'ECONNRESET') {
      options.refused(addressOf(socket), `The TLS handshake failed (${error.reason ?? error.message}).`)
    }
    socket.destroy()
  })
  return server
}

function contextOf({ cert, key, clientCa, crl }: TlsMaterial): SecureContextOptions {
  // Node reads only the first list of a text that holds several.
  const lists = crl?.match(/-----BEGIN X509 CRL-----[^-]+-----END X509 CRL-----/g) ?? crl
  return { cert, key, ca: clientCa, crl: lists, minVersion: MIN_VERSION }
}

export function certificateServer(
  tls: TlsMaterial,
  { requireClientCert, useCertAsUsername }: Pick<EngineSettings, 'requireClientCert' | 'useCertAsUsername'>,
  options: Options,
): SecureServer {
  const server = serve({ ...contextOf(tls), requestCert: requireClientCert }, options, (socket) => {
    if (!requireClientCert || !useCertAsUsername) return undefined
    // A certificate may have no common name, or several.
    const name = (socket.getPeerCertificate().subject as { CN?: unknown } | undefined)?.CN
    return () => ({ method: 'certificate', username: typeof name === 'string' ? name : '' })
  })
  return { server, renew: (renewed) => server.setSecureContext(contextOf(renewed)) }
}

export function pskServer(authenticator: Pick<Authenticator, 'pskOf'>, options: Options): Server {
  const handshakes = new WeakMap<TLSSocket, { username: string; key: Buffer }>()
  const tlsOptions: TlsOptions = {
    ciphers: PSK_CIPHERS,
    // TLS 1.3 and session tickets can both finish a handshake without proving the key that is in force.
    minVersion: MIN_VERSION,
    maxVersion: MIN_VERSION,
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
    pskCallback(socket, username) {
      const key = authenticator.pskOf(username)
      if (key) handshakes.set(socket, { username, key })
      return key ?? null
    },
  }
  return serve(tlsOptions, options, (socket) => () => {
    const used = handshakes.get(socket)
    const holds = used && authenticator.pskOf(used.username)?.equals(used.key)
    if (!holds) throw new Error('Its pre-shared key was changed or removed.')
    return { method: 'psk', username: used.username }
  })
}
