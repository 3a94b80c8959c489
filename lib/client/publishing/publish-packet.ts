import { encodeProperties } from '../../mqtt/properties'
import { encodePublish, publishFlags } from '../../mqtt/publish'
import type { OutgoingMessage, Properties } from '../message'
import type { Handshake } from '../network/network-connection'

export function tooLarge(bytes: number, limit: number): Error {
  return new Error(
    `The message is too large: ${bytes} bytes, and the limit is ${limit}. Send less, or raise the limit.`,
  )
}

/** Makes the PUBLISH packets of one session, and refuses those for which its broker would hang up. */
export class PublishEncoder {
  private readonly aliases = new Map<number, string>()
  private readonly maxPacketSize: number

  constructor(
    private readonly handshake: Handshake,
    maxPacketSize: number,
    private readonly propertiesLeftOut?: (properties: Properties) => void,
  ) {
    this.maxPacketSize = Math.min(maxPacketSize, handshake.limits.maximumPacketSize ?? Infinity)
  }

  /** The packet must then be sent, because it may define a topic alias. */
  encode(message: OutgoingMessage, id: number, dup: boolean): Buffer {
    const { maximumQoS = 2, retainAvailable = true } = this.handshake.limits
    if (message.qos > maximumQoS)
      throw new Error(`The broker accepts no QoS above ${maximumQoS}. Lower the QoS.`)
    if (message.retain && !retainAvailable)
      throw new Error('The broker retains no messages. Turn retain off.')
    const flags = publishFlags(message.qos, message.retain, dup)
    const packetId = message.qos > 0 ? id : 0
    const isMqtt5 = this.handshake.protocolVersion === 5
    if (!isMqtt5 && message.properties) this.propertiesLeftOut?.(message.properties)
    return isMqtt5 && message.properties
      ? this.encodeWithProperties(message, message.properties, flags, packetId)
      : this.checked(encodePublish(flags, message.topic, packetId, isMqtt5 ? '' : undefined, message.payload))
  }

  private encodeWithProperties(
    message: OutgoingMessage,
    given: Properties,
    flags: number,
    packetId: number,
  ): Buffer {
    const { topicAlias = 0, ...rest } = given
    // An alias only saves bytes, so one that this broker has no room for is left out.
    const hasAlias = topicAlias > 0 && topicAlias <= (this.handshake.limits.topicAliasMaximum ?? 0)
    const topic = hasAlias && this.aliases.get(topicAlias) === message.topic ? '' : message.topic
    const properties = encodeProperties(hasAlias ? given : rest)
    const packet = this.checked(encodePublish(flags, topic, packetId, properties, message.payload))
    if (hasAlias) this.aliases.set(topicAlias, message.topic)
    return packet
  }

  private checked(packet: Buffer): Buffer {
    if (packet.length > this.maxPacketSize) throw tooLarge(packet.length, this.maxPacketSize)
    return packet
  }
}
