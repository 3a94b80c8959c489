import { generate, type IConnectPacket } from 'mqtt-packet'
import { createServer, type Socket } from 'node:net'
import { isSameSecret } from '../../../access/passwords'
import type { Link } from '../../../client/managed-broker'
import type { Login } from '../../../mqtt/message'
import { listen } from '../../listen'
import type { OwnIds } from '../sessions/own-ids'
import type { PrivateAccess } from './connector'
import { join, parseConnect, readFirstPacket, withLogin } from './passing-on'

const NOT_AUTHORISED = { cmd: 'connack', sessionPresent: false, returnCode: 5, reasonCode: 0x87 } as const

/** The loopback port of the package's own clients. It joins those that know the login to Mosquitto. */
export class LinkProxy {
  private readonly server = createServer({ noDelay: true }, (socket) => {
    this.greet(socket).catch(() => socket.destroy())
  })
  private readonly sockets = new Set<Socket>()

  constructor(
    private readonly login: Login,
    private readonly access: PrivateAccess,
    private readonly ownIds: OwnIds,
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
    const bytes = await readFirstPacket(client)
    const packet = bytes && parseConnect(bytes)
    if (!packet || !this.knowsLogin(packet)) {
      if (packet) client.write(generate(NOT_AUTHORISED, packet))
      client.resume().destroySoon()
      return
    }
    const connect = withLogin({ ...packet, clientId: this.ownIds.idFor(packet.clientId) }, this.access.login)
    const mosquitto = this.access.connect().once('error', this.onUnreachable)
    mosquitto.once('connect', () => mosquitto.off('error', this.onUnreachable))
    join(client, mosquitto, connect)
  }

  private knowsLogin({ username, password = Buffer.alloc(0) }: IConnectPacket): boolean {
    return username === this.login.username && isSameSecret(password, this.login.password)
  }
}
