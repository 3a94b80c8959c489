// PUBACK, PUBREC, PUBREL and PUBCOMP, for every version.
import type { FieldReader } from '../../../../mqtt/fields'
import { PACKET_TYPE } from '../../../../mqtt/framing'
import { ACKNOWLEDGEMENT } from '../../../../mqtt/publish'
import { isFailure, protocolError, REASON } from '../../../../mqtt/reason-codes'
import type { Session } from '../../sessions/session'
import type { ClientConnection } from '../client-connection'
import { publishReply, type ReplyReason } from '../output/replies'
import { readClientProperties } from './properties'

const { puback, pubrec, pubrel } = PACKET_TYPE
const CODES_FOR_PUBLISH = [0x00, 0x10, 0x80, 0x83, 0x87, 0x90, 0x91, 0x97, 0x99]
const CODES_FOR_RELEASE = [0x00, 0x92]
const NOT_FOUND: ReplyReason = {
  reasonCode: REASON.packetIdNotFound,
  message: 'No message has this Packet Identifier.',
}

function readReasonCode(body: FieldReader, type: number): number {
  const reasonCode = body.byte()
  if (!(type === puback || type === pubrec ? CODES_FOR_PUBLISH : CODES_FOR_RELEASE).includes(reasonCode)) {
    throw protocolError('It sent an acknowledgement with a reason code that does not exist.')
  }
  if (!body.isRead) readClientProperties(body, ['reasonString', 'userProperties'])
  return reasonCode
}

/** [MQTT-4.3.3-11] */
function handleRelease({ writer }: ClientConnection, session: Session, packetId: number): void {
  const reason = session.receipts.has(packetId) ? undefined : NOT_FOUND
  const reply = publishReply(writer.client, ACKNOWLEDGEMENT.pubcomp, packetId, reason)
  writer.answerInOrder(reply, session.deleteReceipt(packetId))
}

export function handleAcknowledgement(
  connection: ClientConnection,
  session: Session,
  type: number,
  body: FieldReader,
): void {
  const packetId = body.packetId()
  const reasonCode = !body.isRead && connection.protocolVersion === 5 ? readReasonCode(body, type) : 0
  body.expectEnd()
  if (type === pubrel) {
    handleRelease(connection, session, packetId)
    return
  }
  const { queue } = session
  const { writer } = connection
  const delivery = queue.inFlight.get(packetId)
  const goesOn = type === pubrec && !isFailure(reasonCode)
  if (!delivery) {
    // After a crash the client may be a step ahead, and it waits for its PUBREL.
    if (goesOn) writer.answer(publishReply(writer.client, ACKNOWLEDGEMENT.pubrel, packetId, NOT_FOUND))
    return
  }
  const isDue =
    delivery.qos === 1 ? type === puback : type === pubrec || (type !== puback && delivery.released)
  if (!isDue) throw protocolError(`It acknowledged a message at QoS ${delivery.qos} with the wrong packet.`)
  if (goesOn) {
    writer.countAnswer(4)
    queue.release(delivery)
    return
  }
  queue.complete(delivery)
  queue.sendWaiting()
}
