import type { FieldReader } from '../../../../mqtt/fields'
import { NO_PROPERTIES } from '../../../../mqtt/properties'
import { protocolError, REASON } from '../../../../mqtt/reason-codes'
import type { Session } from '../../sessions/session'
import type { ClientConnection } from '../client-connection'
import { readClientProperties } from './properties'

/** Section 3.14.2.1 gives the rest to servers only, but clients are known to send those too. */
const isKnownCode = (code: number): boolean =>
  code === REASON.success || code === REASON.disconnectWithWill || (code >= 0x80 && code <= 0xa2)

export function handleDisconnect(connection: ClientConnection, session: Session, body: FieldReader): void {
  const isMqtt5 = connection.protocolVersion === 5
  const reasonCode = isMqtt5 && !body.isRead ? body.byte() : REASON.success
  if (!isKnownCode(reasonCode)) throw protocolError('It disconnected with a reason code that does not exist.')
  const { values } =
    isMqtt5 && !body.isRead
      ? readClientProperties(body, ['sessionExpiryInterval', 'reasonString', 'userProperties'])
      : NO_PROPERTIES
  body.expectEnd()
  const { sessionExpiryInterval = session.expiryIntervalS, reasonString } = values
  if (session.expiryIntervalS === 0 && sessionExpiryInterval > 0) {
    throw protocolError('It asked to keep a session that was to end with its connection.')
  }
  session.expiryIntervalS = sessionExpiryInterval
  // [MQTT-3.14.4-3] Any other reason leaves the will in force.
  if (reasonCode === REASON.success) session.will = undefined
  const why =
    reasonCode === REASON.success ? '' : `, with the reason 0x${reasonCode.toString(16).padStart(2, '0')}`
  connection.close(
    new Error(`It said goodbye${why}${reasonString ? ` (${reasonString.slice(0, 200)})` : ''}.`),
  )
}
