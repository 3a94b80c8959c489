import { generate, parser as createParser } from 'mqtt-packet'
import { randomUUID } from 'node:crypto'
import { connect } from 'node:net'
import type { Link } from '../../client/managed-broker'
import { messageOf } from '../../base/errors'

const TIMEOUT_MS = 10_000

/** Resolves only if an MQTT client can connect. An open port alone proves nothing. */
export async function probe({ host, port, username, password }: Link): Promise<void> {
  const socket = connect({ host, port, timeout: TIMEOUT_MS })
  const parser = createParser()
  try {
    await new Promise<void>((resolve, reject) => {
      parser.on('error', reject).on('packet', (packet) => {
        if (packet.cmd === 'connack' && packet.returnCode === 0) resolve()
        else reject(new Error('it refused the connection'))
      })
      socket.on('data', (bytes) => parser.parse(bytes)).on('error', reject)
      socket.on('timeout', () => reject(new Error('it did not answer')))
      socket.on('close', () => reject(new Error('it closed the connection')))
      const clientId = `mqtt-manager-probe-${randomUUID()}`
      socket.write(
        generate({
          cmd: 'connect',
          clientId,
          username,
          password: password ? Buffer.from(password) : undefined,
        }),
      )
    })
    socket.end(generate({ cmd: 'disconnect' }))
  } catch (cause) {
    socket.destroy()
    throw new Error(`The broker started, but no client could connect: ${messageOf(cause)}.`, { cause })
  }
}
