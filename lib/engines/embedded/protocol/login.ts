import type { Authenticator, Identity } from '../../../access/authenticator'
import { MqttError, REASON } from '../../../mqtt/reason-codes'
import type { Peer } from '../../listeners/peer'
import type { ConnectPacket } from './handlers/connect-packet'

/** The log has the reason, which is not for a stranger to know. */
export class LoginRefused extends MqttError {
  constructor(readonly reason: string) {
    super(REASON.notAuthorized, 'Not authorized.')
  }
}

/** Rejects with an MqttError. */
export async function logIn(
  authenticator: Authenticator,
  peer: Peer,
  { clientId, username, password }: ConnectPacket,
): Promise<Identity> {
  // [MQTT-3.1.3-8] of 3.1.1: a session that is to be found again needs an id.
  if (clientId === '')
    throw new MqttError(REASON.clientIdNotValid, 'It has no client id, and no clean session.')
  const verdict = await authenticator.login({
    username,
    password,
    address: peer.address,
    proven: peer.proven?.(),
  })
  if (!verdict.admitted) throw new LoginRefused(verdict.reason)
  if ((verdict.identity.method === 'internal') !== peer.internal) {
    throw new LoginRefused('This login is not for this listener.')
  }
  return verdict.identity
}
