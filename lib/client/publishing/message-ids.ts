import { encodeAcknowledgement } from '../../mqtt/publish'
import { LAST_MESSAGE_ID } from '../network/packet-ids'
import type { NetworkConnection } from '../network/network-connection'

/** The ids up to this one are for QoS 2, and the rest for QoS 1. */
export const MAX_QOS2_WINDOW = 1_000

/**
 * Numbers the messages of one network connection.
 *
 * [MQTT-4.3.3-2] A broker takes a QoS 2 message for a repeat, and drops it, if its id has not been released. A
 * lasting session may hold such ids from before a crash, or from messages that were given up. So QoS 2 keeps
 * to a few ids, and in a resumed session all of them are released before the first is used.
 */
export class MessageIds {
  private readonly last = { 1: 0, 2: 0 }
  /** Those whose PUBCOMP is awaited. Undefined until they have been released. */
  private releasing: Set<number> | undefined

  constructor(
    private readonly network: NetworkConnection,
    private readonly inUse: ReadonlyMap<number, unknown>,
    private readonly qos2Window: number,
    resumed: boolean,
  ) {
    if (!resumed) this.releasing = new Set()
  }

  /** Undefined while old ids are being released. Fewer messages than the window holds must be in use. */
  next(qos: 1 | 2): number | undefined {
    if (qos === 2 && (this.releasing ??= this.releaseAll()).size > 0) return undefined
    const [offset, count] =
      qos === 2 ? [0, this.qos2Window] : [MAX_QOS2_WINDOW, LAST_MESSAGE_ID - MAX_QOS2_WINDOW]
    const { last } = this
    do last[qos] = (last[qos] % count) + 1
    while (this.inUse.has(offset + last[qos]))
    return offset + last[qos]
  }

  /** For an acknowledgement that belongs to no message. */
  acknowledged(id: number): void {
    this.releasing?.delete(id)
  }

  private releaseAll(): Set<number> {
    const ids = Array.from({ length: this.qos2Window }, (_, index) => index + 1).filter(
      (id) => !this.inUse.has(id),
    )
    for (const id of ids) this.network.write(encodeAcknowledgement('pubrel', id))
    return new Set(ids)
  }
}
