// How the host passes a client's connection on to Mosquitto.
import { generate, parser as createParser, type IConnectPacket, type Packet } from 'mqtt-packet'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { Framer } from '../../../mqtt/framing'
import type { Login } from '../../../mqtt/message'
import { loginFields } from './host-client'

const CONNECT_TIMEOUT_MS = 10_000
// Every field of a CONNECT packet at its longest, with room for properties.
const MAX_CONNECT_BYTES = 512 * 1024

/** 0 until the fixed header is whole, and Infinity if it is malformed. */
function lengthOfFirstPacket(bytes: Buffer): number {
  const framer = new Framer()
  framer.push(bytes)
  try {
    return framer.peek()
  } catch {
    return Infinity
  }
}

/** Pauses the client after its first packet, and puts back what came after that. Undefined after a bad start. */
export function readFirstPacket(client: Duplex): Promise<Buffer | undefined> {
  const chunks: Buffer[] = []
  let [received, length] = [0, 0]
  return new Promise((resolve) => {
    const finish = (packet?: Buffer): void => {
      clearTimeout(deadline)
      client.pause().off('data', read).off('end', giveUp).off('close', giveUp)
      resolve(packet)
    }
    const giveUp = (): void => finish()
    const deadline = setTimeout(giveUp, CONNECT_TIMEOUT_MS)
    const read = (chunk: Buffer): void => {
      chunks.push(chunk)
      received += chunk.length
      length ||= lengthOfFirstPacket(Buffer.concat(chunks))
      if (length > MAX_CONNECT_BYTES) giveUp()
      else if (length > 0 && received >= length) {
        const bytes = Buffer.concat(chunks)
        finish(bytes.subarray(0, length))
        client.unshift(bytes.subarray(length))
      }
    }
    client.on('data', read).on('end', giveUp).on('close', giveUp)
  })
}

/** Undefined for any other packet, and for a malformed one. */
export function parseConnect(bytes: Buffer): IConnectPacket | undefined {
  const packets: Packet[] = []
  createParser()
    .on('packet', (packet) => packets.push(packet))
    .on('error', () => undefined)
    .parse(bytes)
  return packets.find((packet) => packet.cmd === 'connect')
}

export function withLogin({ username, password, ...rest }: IConnectPacket, login: Login | undefined): Buffer {
  return generate({ ...rest, ...loginFields(login) })
}

/** Each side is ended, not destroyed, so that what the other sent last still arrives. */
export function join(client: Duplex, mosquitto: Socket, connect: Buffer): void {
  const leave = (): void => void mosquitto.unpipe().end().resume()
  mosquitto
    .on('error', () => undefined)
    .on('close', () =>
      client
        .unpipe()
        .end(() => client.destroy())
        .resume(),
    )
  mosquitto.write(connect)
  if (client.destroyed) leave()
  else client.on('close', leave).pipe(mosquitto).pipe(client)
}
