// Runs the connections of MQTT 5, which no stable Aedes has yet.
import { EMBEDDED_ENGINE_MARK } from '../../../client/managed-broker'
import { MqttError, REASON } from '../../../mqtt/reason-codes'
import type { ClientConnection } from './client-connection'
import type { Clients } from './clients'
import type { ConnectPacket } from './handlers/connect-packet'
import { RECEIVE_MAXIMUM } from './handlers/publish'
import {
  answerSubscribe,
  answerUnsubscribe,
  dueRetained,
  readSubscribe,
  readUnsubscribe,
  subscribe,
} from './handlers/subscribe'
import { MAX_TOPIC_ALIASES } from './output/delivery-encoder'
import { connack } from './output/replies'
import type { BrokerParts } from './parts'

/** [MQTT-3.2.2-21] Undefined if the client's own Keep Alive holds. */
function serverKeepAlive(askedS: number, maxS: number | null): number | undefined {
  return maxS !== null && (askedS === 0 || askedS > maxS) ? maxS : undefined
}

export async function connectMqtt5(
  connection: ClientConnection,
  packet: ConnectPacket,
  clients: Clients,
  parts: BrokerParts,
): Promise<void> {
  const { settings, sessions, subscriptions } = parts
  const { writer, peer } = connection
  // [MQTT-4.12.0-1]
  if (packet.authenticationMethod !== undefined) {
    throw new MqttError(
      REASON.badAuthenticationMethod,
      'It asks for an authentication method, and the broker has none.',
    )
  }
  const { session, present } = await clients.admit(connection, packet)
  const expiryS = sessions.expiryOf(session)
  const keepAliveS = serverKeepAlive(packet.keepAliveS, peer.internal ? null : settings.maxKeepAlive)
  const properties = {
    sessionExpiryInterval: expiryS === packet.expiryIntervalS ? undefined : expiryS,
    receiveMaximum: RECEIVE_MAXIMUM,
    maximumPacketSize: settings.maxPacketSize,
    topicAliasMaximum: MAX_TOPIC_ALIASES,
    assignedClientIdentifier: packet.isIdAssigned ? packet.clientId : undefined,
    serverKeepAlive: keepAliveS,
  }
  const signed = connack(present, { ...properties, userProperties: EMBEDDED_ENGINE_MARK })
  const accepted = signed.length <= writer.client.maximumPacketSize ? signed : connack(present, properties)
  if (accepted.length > writer.client.maximumPacketSize) {
    throw new MqttError(REASON.packetTooLarge, 'Its Maximum Packet Size leaves no room for the CONNACK.')
  }
  writer.send(accepted)
  connection.markConnected(
    {
      subscribe(body): undefined {
        const request = readSubscribe(body, true)
        const due = dueRetained(session, request)
        const results = request.items.map(({ row }) => subscribe(session, row, parts))
        answerSubscribe(session, writer, request, results, due, parts)
      },
      unsubscribe(body): undefined {
        const { packetId, items } = readUnsubscribe(body, true)
        const existed = items.map((filter) => subscriptions.unsubscribe(session, filter))
        answerUnsubscribe(session, writer, packetId, existed)
      },
      close: () => undefined,
    },
    keepAliveS ?? packet.keepAliveS,
  )
}
