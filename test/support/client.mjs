import { Aedes } from 'aedes'
import { generate, parser } from 'mqtt-packet'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Connection } from '#lib/client/connection'
import { resolveOptions } from '#lib/client/options'
import { parseConnectionSettings } from '#lib/settings/connection'
import { until } from '#scripts/harness/until'
import { afterTest } from './cleanup.mjs'

/** A connection node's fields for a loopback port, with quick reconnects. */
export function connectionFields(port, fields = {}) {
  return { broker: '127.0.0.1', port, reconnectMin: 0.02, reconnectMax: 0.1, ...fields }
}

/** A connection that is not started yet, and closes with the current test. `options` override the resolved ones. */
export function newConnection(port, fields, { options, ...surroundings } = {}) {
  const resolved = resolveOptions(parseConnectionSettings(connectionFields(port, fields)))
  const connection = new Connection({ ...resolved, ...options }, surroundings)
  afterTest(() => connection.close())
  return connection
}

export async function connected(connection) {
  connection.start()
  await until(() => connection.state.name === 'connected', 'a connection').catch((error) => {
    throw connection.lastError ?? error
  })
  await connection.subscribed()
  return connection
}

export const openConnection = (...args) => connected(newConnection(...args))

/** Subscribes, and returns the list that the messages will go to, each with its payload as `text`. */
export function collect(connection, filter, options) {
  const messages = []
  const subscription = connection.subscribe(
    { filter, qos: 1, ...options },
    {
      message: (message, wildcards) =>
        void messages.push({ ...message, wildcards, text: String(message.payload) }),
    },
  )
  return Object.defineProperty(messages, 'subscription', { value: subscription })
}

export const message = (topic, payload, more) => ({ topic, payload, qos: 1, retain: false, ...more })

/** Makes a server listen on loopback for the current test. `sockets` are its open ones; `accepted` counts all. */
export async function serve(server) {
  const served = { sockets: new Set(), accepted: 0 }
  served.cut = () => served.sockets.forEach((socket) => socket.destroy())
  server.on('connection', (socket) => {
    served.accepted++
    served.sockets.add(socket)
    socket.on('error', () => undefined).on('close', () => served.sockets.delete(socket))
  })
  afterTest(() => {
    server.close()
    served.cut()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return Object.assign(served, { port: server.address().port })
}

/** Aedes as its README sets it up, in this process. */
export async function startStockAedes() {
  const aedes = await Aedes.createBroker()
  afterTest(() => new Promise((resolve) => aedes.close(resolve)))
  return Object.assign(await serve(createServer(aedes.handle)), { aedes })
}

/** Stands between clients and a broker, to count their sockets, `cut` them, or refuse them while `down`. */
export async function startRelay(port) {
  const relay = await serve(
    createServer({ noDelay: true }, (client) => {
      if (relay.down) return client.destroy()
      const broker = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => client.destroy())
      client.on('close', () => broker.end())
      client.pipe(broker).pipe(client)
    }),
  )
  return relay
}

const USUAL_ANSWERS = {
  connect: () => ({ cmd: 'connack', returnCode: 0, reasonCode: 0 }),
  subscribe: ({ subscriptions }) => ({ cmd: 'suback', granted: subscriptions.map(({ qos }) => qos) }),
  unsubscribe: () => ({ cmd: 'unsuback', granted: [0] }),
  publish: ({ qos }) => qos > 0 && { cmd: qos === 1 ? 'puback' : 'pubrec' },
  pubrel: () => ({ cmd: 'pubcomp' }),
  pingreq: () => ({ cmd: 'pingresp' }),
}

/** A handler for `publish` that acknowledges. */
export const accept = (_packet, _send, _socket, answer) => answer()

/** A handler for `publish` that accepts so many messages a second into its `accepted`, and leaves the rest to `excess`. */
export function throttle(perSecond, excess = () => undefined) {
  const times = []
  const handler = (packet, send, socket, answer) => {
    if (performance.now() - (times.at(-perSecond) ?? -Infinity) < 1000)
      return excess(packet, send, socket, answer)
    times.push(performance.now())
    handler.accepted.push(String(packet.payload))
    answer()
  }
  return Object.assign(handler, { accepted: [] })
}

/**
 * A broker that does only what a test tells it. `packets` are all that it got, and `send` writes to the latest
 * client. A handler, named for a packet, replaces the default of answering CONNECT, SUBSCRIBE and the like. It gets
 * the packet, a function that sends, the socket, and a function that gives the usual answer, with any more fields.
 * With `bytesPerSecond`, the broker reads no faster than that.
 */
export async function startScriptedBroker(handlers = {}, { bytesPerSecond } = {}) {
  const packets = []
  const broker = await serve(
    createServer((socket) => {
      let protocolVersion
      const send = (packet) => socket.write(generate(packet, { protocolVersion }))
      const reader = parser().on('packet', (packet) => {
        if (!socket.writable) return
        protocolVersion ??= packet.protocolVersion
        packets.push(packet)
        const answer = (more) => {
          const usual = USUAL_ANSWERS[packet.cmd]?.(packet)
          if (usual) send({ ...usual, messageId: packet.messageId, ...more })
        }
        if (handlers[packet.cmd]) handlers[packet.cmd](packet, send, socket, answer)
        else if (packet.cmd !== 'publish') answer()
      })
      broker.send = send
      socket.setNoDelay(true).on('data', (bytes) => {
        reader.parse(bytes)
        if (!bytesPerSecond) return
        socket.pause()
        setTimeout(() => socket.resume(), (1000 * bytes.length) / bytesPerSecond)
      })
    }),
  )
  return Object.assign(broker, { packets, got: (cmd) => packets.filter((packet) => packet.cmd === cmd) })
}
