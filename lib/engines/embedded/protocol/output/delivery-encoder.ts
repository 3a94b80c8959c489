import type { ByteString } from '../../../../mqtt/bytes'
import { packetBytes } from '../../../../mqtt/framing'
import { lowerQos, type QoS } from '../../../../mqtt/message'
import { encodeProperties } from '../../../../mqtt/properties'
import { publishFlags, publishHeader } from '../../../../mqtt/publish'
import type { Clock } from '../../store/clock'
import type { DeliveryOptions } from '../../store/delivery'
import type { StoredMessage } from '../../store/stored-message'

export const MAX_TOPIC_ALIASES = 32
const MAX_ALIASED_TOPIC_BYTES = 256
const ALIAS_BYTES = 3

/** What a client's CONNECT said of the packets that it takes. */
export interface ClientLimits {
  isMqtt5: boolean
  receiveMaximum: number
  maximumPacketSize: number
  topicAliasMaximum: number
  wantsReasonStrings: boolean
}

/** A message that goes to many at QoS 0 with nothing of their own is the same packet for all of them. */
export class PlainPackets {
  private message: StoredMessage | undefined
  private packet3: ByteString | undefined
  private packet5: ByteString | undefined

  of(message: StoredMessage, isMqtt5: boolean): ByteString {
    const isFirst = message !== this.message
    if (isFirst) {
      this.message = message
      this.packet3 = this.packet5 = undefined
    }
    const known = isMqtt5 ? this.packet5 : this.packet3
    if (known !== undefined) return known
    const { topicBytes, properties, payload } = message
    const header = publishHeader(0, topicBytes, 0, isMqtt5 ? properties : undefined, payload.length)
    if (isFirst) return header + payload
    // `+` only links the pieces, which every write then has to follow. `join` copies them together, once.
    const packet = [header, payload].join('')
    return isMqtt5 ? (this.packet5 = packet) : (this.packet3 = packet)
  }
}

/** Makes what comes before the payload in one connection's PUBLISH packets. */
export class DeliveryEncoder {
  private aliases: Map<string, number> | undefined

  constructor(
    private readonly client: ClientLimits,
    private readonly clock: Clock,
  ) {}

  /** Whether its packet at QoS 0 is the one of `PlainPackets`. */
  isPlain(message: StoredMessage, { retainAsPublished, identifiers }: DeliveryOptions): boolean {
    if (message.retain && retainAsPublished) return false
    const { isMqtt5, topicAliasMaximum } = this.client
    return !isMqtt5 || (identifiers === '' && message.expiresAt === undefined && topicAliasMaximum === 0)
  }

  /** [MQTT-3.1.2-24] */
  fits(message: StoredMessage, identifiers: ByteString, qos: QoS, moreBytes = 0): boolean {
    const { maximumPacketSize } = this.client
    if (maximumPacketSize === Infinity) return true
    const { topicBytes, payload } = message
    const properties = packetBytes(this.propertiesOf(message, identifiers).length + moreBytes) - 1
    return (
      packetBytes(2 + topicBytes.length + (qos > 0 ? 2 : 0) + properties + payload.length) <=
      maximumPacketSize
    )
  }

  /** `inOrder` says that no later packet can overtake this one, so it may define a Topic Alias. */
  header(
    message: StoredMessage,
    options: DeliveryOptions,
    packetId: number,
    isRepeat: boolean,
    inOrder: boolean,
  ): ByteString {
    const { topicBytes, payload } = message
    const qos = lowerQos(message.qos, options.qos)
    const flags = publishFlags(qos, message.retain && options.retainAsPublished, isRepeat)
    if (!this.client.isMqtt5) return publishHeader(flags, topicBytes, packetId, undefined, payload.length)
    const properties = this.propertiesOf(message, options.identifiers)
    const mayAlias =
      inOrder &&
      this.client.topicAliasMaximum > 0 &&
      this.fits(message, options.identifiers, qos, ALIAS_BYTES)
    const known = mayAlias ? this.aliases?.get(topicBytes) : undefined
    const topicAlias = known ?? (mayAlias ? this.addAlias(topicBytes) : undefined)
    const withAlias = topicAlias === undefined ? properties : properties + encodeProperties({ topicAlias })
    return publishHeader(flags, known === undefined ? topicBytes : '', packetId, withAlias, payload.length)
  }

  private propertiesOf(message: StoredMessage, identifiers: ByteString): ByteString {
    const messageExpiryInterval = this.clock.secondsLeft(message)
    const expiry = messageExpiryInterval === undefined ? '' : encodeProperties({ messageExpiryInterval })
    return message.properties + expiry + identifiers
  }

  /** The first topics that a client is sent keep their aliases for as long as it is connected. */
  private addAlias(topic: ByteString): number | undefined {
    const aliases = (this.aliases ??= new Map<string, number>())
    const isFull = aliases.size >= Math.min(this.client.topicAliasMaximum, MAX_TOPIC_ALIASES)
    return isFull || topic.length > MAX_ALIASED_TOPIC_BYTES
      ? undefined
      : aliases.set(topic, aliases.size + 1).size
  }
}
