import { generate, parser as createParser, type IConnectPacket, type Packet } from 'mqtt-packet'
import { createServer, type Socket } from 'node:net'
import { isSameSecret } from '../../../access/passwords'
import type { Link } from '../../../client/managed-broker'
import { packetBytes } from '../../../mqtt/framing'
import type { Login } from '../../../mqtt/message'
import { listen } from '../../listen'
import { loginFields } from './host-client'
import type { PrivateAccess } from './connector'

const CONNECT_TIMEOUT_MS = 10_000
// Every field of a CONNECT packet at its longest, with room for properties.
const MAX_CONNECT_BYTES = 512 * 1024
const NOT_AUTHORISED = { cmd: 'connack', sessionPresent: false, returnCode: 5, reasonCode: 0x87 } as const

/** Pauses the socket after its first packet, and puts back what came after that. A bad start closes it. */
function readFirstPacket(socket: Socket): Promise<Packet> {
  const drop = (): void => void socket.destroy()
  const deadline = setTimeout(drop, CONNECT_TIMEOUT_MS)
  const parser = createParser().on('error', drop)
  let latest: Buffer
  const read = (chunk: Buffer): void => {
    if (socket.bytesRead > MAX_CONNECT_BYTES) drop()
    else parser.parse((latest = chunk))
  }
  socket.on('data', read).once('close', () => clearTimeout(deadline))
  return new Promise((resolve) => {
    parser.once('packet', (packet: Packet) => {
      clearTimeout(deadline)
      parser.removeAllListeners('error').on('error', () => undefined)
      socket.pause().off('data', read)
      socket.unshift(latest.subarray(latest.length - (socket.bytesRead - packetBytes(packet.length ?? 0))))
      resolve(packet)
    })
  })
}

/** The loopback port of the package's own clients. It joins those that know the login to Mosquitto. */
export class LinkProxy {
  private readonly server = createServer({ noDelay: true }, (socket) => {
    this.greet(socket).catch(() => socket.destroy())
  })
  private readonly sockets = new Set<Socket>()

  constructor(
    private readonly login: Login,
    private readonly access: PrivateAccess,
    private readonly onUnreachable: (error: Error) => void,
  ) {}

  async open(): Promise<Link> {
    const { address, port } = await listen(this.server, { address: '127.0.0.1', port: 0 })
    return { host: address, port, protocolVersion: 5, ...this.login }
  }

  close(): void {
    this.server.close()
    for (const socket of this.sockets) socket.destroy()
  }

  private async greet(client: Socket): Promise<void> {
    this.sockets.add(client)
    client.on('error', () => undefined).on('close', () => this.sockets.delete(client))
    const packet = await readFirstPacket(client)
    if (packet.cmd === 'connect' && this.knowsLogin(packet)) {
      const { username, password, ...rest } = packet
      this.join(client, generate({ ...rest, ...loginFields(this.access.login) }))
    } else {
      if (packet.cmd === 'connect') client.write(generate(NOT_AUTHORISED, packet))
      client.destroySoon()
    }
  }

  private knowsLogin({ username, password = Buffer.alloc(0) }: IConnectPacket): boolean {
    return username === this.login.username && isSameSecret(password, this.login.password)
  }

  private join(client: Socket, connect: Buffer): void {
    const mosquitto = this.access.connect().once('error', this.onUnreachable)
    mosquitto.once('connect', () => mosquitto.off('error', this.onUnreachable))
    // Each side is ended, not destroyed, so that what the other sent last still arrives.
    mosquitto.on('error', () => undefined).on('close', () => client.destroySoon())
    client.on('close', () => mosquitto.unpipe().end().resume())
    mosquitto.write(connect)
    client.pipe(mosquitto).pipe(client)
  }
}
