import type { ConnectPacket } from 'aedes' with { 'resolution-mode': 'import' }
import { randomUUID } from 'node:crypto'
import type { Authenticator, Identity } from '../../../access/authenticator'
import { topicFault } from '../../../mqtt/topics'
import type { ClientConnection } from './connection'
import { MQTT_5_REFUSAL } from './packets'
import { sessionKey } from '../store/session-key'

// Aedes's own ceiling. It checks a will only when that is due, and then drops it without a word.
const MAX_TOPIC_LEVELS = 100

export const RETURN_CODE = { identifierRejected: 2, serverUnavailable: 3, notAuthorised: 5 }

/** An error that Aedes answers with a CONNACK. */
export class Refusal extends Error {
  constructor(
    readonly returnCode: number,
    reason: string,
  ) {
    super(reason)
  }
}

function checkWill({ topic, qos = 0 }: NonNullable<ConnectPacket['will']>): void {
  const fault = topic.split('/').length > MAX_TOPIC_LEVELS ? 'has too many levels' : topicFault(topic)
  if (fault) throw new Error(`The topic of its will ${fault}.`)
  if (qos > 2) throw new Error('Its will has a QoS that does not exist.')
}

/** Returns the key of the session that a CONNECT asks for. Throws if the connection must close. */
export function readConnect(connection: ClientConnection, packet: ConnectPacket): string {
  const { clientId, clean, username = null, protocolVersion = 0, will } = packet
  const id = clientId === '' && clean ? `auto-${randomUUID()}` : clientId
  connection.claims = { id, username, protocolVersion }
  if (protocolVersion === 5) {
    connection.send(MQTT_5_REFUSAL)
    throw new Error('It asks for MQTT 5. Set the client to MQTT 3.1.1, or choose the Mosquitto engine.')
  }
  if (will) checkWill(will)
  return sessionKey(id, connection.peer.internal)
}

/** Rejects with a Refusal. */
export async function logIn(
  authenticator: Authenticator,
  { claims: { id = '' }, peer }: ClientConnection,
  login: { username: string | undefined; password: Buffer | undefined },
): Promise<Identity> {
  // [MQTT-3.1.3-8] A session that is to be found again needs an id.
  if (id === '')
    throw new Refusal(RETURN_CODE.identifierRejected, 'It has no client id, and no clean session.')
  if (id.includes('\0'))
    throw new Refusal(RETURN_CODE.identifierRejected, 'Its client id holds a NUL character.')
  const verdict = await authenticator.login({ ...login, address: peer.address, proven: peer.proven?.() })
  if (!verdict.admitted) throw new Refusal(RETURN_CODE.notAuthorised, verdict.reason)
  if ((verdict.identity.method === 'internal') !== peer.internal) {
    throw new Refusal(RETURN_CODE.notAuthorised, 'This login is not for this listener.')
  }
  return verdict.identity
}
