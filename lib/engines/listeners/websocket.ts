import { createServer, STATUS_CODES, type IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { createWebSocketStream, WebSocketServer, type WebSocket } from 'ws'
import { codeOf } from '../../base/errors'
import { originOf, splitOrigins } from '../../settings/origins'
import type { EngineSettings } from '../engine'
import type { Accept, Peer } from './peer'

const HANDSHAKE_TIMEOUT_MS = 30_000
// A browser sends every cookie that any program on this host name has set, whatever its port.
const MAX_HEADER_BYTES = 64 * 1024
// A frame may hold several packets, and is refused from its header if it is longer than this allows.
const FRAME_SLACK_BYTES = 1024 * 1024
// `mqttv3.1` is what MQTT 3.1 clients ask for.
const SUBPROTOCOLS = ['mqtt', 'mqttv3.1']

function streamOf(webSocket: WebSocket, socket: Duplex): Duplex {
  const stream = createWebSocketStream(webSocket)
  let buffered = 0
  socket.prependListener('data', ({ length }: Buffer) => stream.emit('buffered', (buffered += length)))
  // [MQTT-6.0.0-1] This listener comes first, so that the frame's bytes are not passed on.
  webSocket.prependListener('message', (_data, isBinary) => {
    buffered = 0
    if (!isBinary) stream.destroy(new Error('It sent a text frame, and MQTT needs binary ones.'))
  })
  return stream
}

/** Only a browser can be held to its origin, so a client that sends none is let through. */
function originFault({ headers }: IncomingMessage, allowed: string[]): string | undefined {
  // Version 8 of the protocol has another name for the header.
  const origin = String(headers.origin ?? headers['sec-websocket-origin'] ?? '')
  if (allowed.length === 0 || origin === '' || allowed.includes(originOf(origin) ?? '')) return undefined
  return `It comes from the web origin ${JSON.stringify(origin.slice(0, 200))}. If that page is yours, add it to "wsOrigins".`
}

/** Takes sockets, plain or secure, that speak WebSocket, and hands on the stream of bytes inside each. */
export function overWebSocket(
  { maxPacketSize, wsOrigins }: Pick<EngineSettings, 'maxPacketSize' | 'wsOrigins'>,
  { accept, refused }: { accept: Accept; refused: (address: string, reason: string) => void },
): Accept<Socket> {
  const origins = splitOrigins(wsOrigins)
  const handshakes = new WeakMap<Duplex, { peer: Peer; timer: NodeJS.Timeout }>()
  const webSockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: maxPacketSize + FRAME_SLACK_BYTES,
    handleProtocols: (offered) => SUBPROTOCOLS.find((name) => offered.has(name)) ?? false,
  })
  function refuse(socket: Duplex, status: number, reason: string): void {
    const handshake = handshakes.get(socket)
    if (!handshake) return
    handshakes.delete(socket)
    refused(handshake.peer.address, reason)
    // It is not destroyed at once, which could reset the connection before the answer is read.
    socket.on('error', () => undefined).resume()
    socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\nConnection: close\r\n\r\n`)
  }
  webSockets.on('wsClientError', ({ message }, socket) => {
    refuse(socket, 400, `Its WebSocket handshake is wrong (${message}).`)
  })
  const http = createServer({ maxHeaderSize: MAX_HEADER_BYTES }, (_request, response) => {
    response.writeHead(426, { Upgrade: 'websocket', Connection: 'close', 'Content-Type': 'text/plain' })
    response.end('This port speaks MQTT over WebSockets.\n')
  })
  http.on('clientError', (error, socket) => {
    if (codeOf(error) === 'HPE_HEADER_OVERFLOW') {
      refuse(socket, 431, `Its HTTP headers are longer than ${MAX_HEADER_BYTES} bytes. Clear its cookies.`)
    } else if (codeOf(error)?.startsWith('HPE_')) {
      refuse(socket, 400, 'It does not speak HTTP, and this port is for MQTT over WebSockets.')
    } else socket.destroy()
  })
  http.on('upgrade', (request, socket, head) => {
    const fault = originFault(request, origins)
    if (fault !== undefined) {
      refuse(socket, 403, fault)
      return
    }
    webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const handshake = handshakes.get(socket)
      clearTimeout(handshake?.timer)
      if (handshake) accept(streamOf(webSocket, socket), handshake.peer)
    })
  })
  return (socket, peer) => {
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS)
    handshakes.set(socket, { peer, timer })
    http.emit(
      'connection',
      socket.once('close', () => clearTimeout(timer)),
    )
  }
}
