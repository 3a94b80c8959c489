import { createServer } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { createWebSocketStream, WebSocketServer, type WebSocket } from 'ws'
import type { Accept, Peer } from './peer'

const HANDSHAKE_TIMEOUT_MS = 30_000
// A frame may hold several packets, and is refused from its header if it is longer than this allows.
const FRAME_SLACK_BYTES = 1024 * 1024
// `mqttv3.1` is what MQTT 3.1 clients ask for.
const SUBPROTOCOLS = ['mqtt', 'mqttv3.1']

function streamOf(webSocket: WebSocket): Duplex {
  const stream = createWebSocketStream(webSocket)
  // [MQTT-6.0.0-1] This listener comes first, so that the frame's bytes are not passed on.
  webSocket.prependListener('message', (_data, isBinary) => {
    if (!isBinary) stream.destroy(new Error('It sent a text frame, and MQTT needs binary ones.'))
  })
  return stream
}

/** Takes sockets, plain or secure, that speak WebSocket, and hands on the stream of bytes inside each. */
export function overWebSocket(maxPacketSize: number, accept: Accept): Accept<Socket> {
  const handshakes = new WeakMap<Duplex, { peer: Peer; timer: NodeJS.Timeout }>()
  const webSockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: maxPacketSize + FRAME_SLACK_BYTES,
    handleProtocols: (offered) => SUBPROTOCOLS.find((name) => offered.has(name)) ?? false,
  })
  const http = createServer((_request, response) => {
    response.writeHead(426, { Upgrade: 'websocket', Connection: 'close', 'Content-Type': 'text/plain' })
    response.end('This port speaks MQTT over WebSockets.\n')
  })
  http.on('upgrade', (request, socket, head) => {
    webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const handshake = handshakes.get(socket)
      clearTimeout(handshake?.timer)
      if (handshake) accept(streamOf(webSocket), handshake.peer)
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
