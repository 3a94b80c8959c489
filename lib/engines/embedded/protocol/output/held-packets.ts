import { Fifo } from '../../../../base/fifo'
import type { ByteString } from '../../../../mqtt/bytes'
import type { StoredMessage } from '../../store/stored-message'

const HELD_PACKET_BYTES = 80

export interface HeldPacket {
  /** It waits for this commit, and for the packets before it. */
  commit: number
  bytes: ByteString
  /** The message whose payload follows the bytes. */
  message: StoredMessage | undefined
  /** A message at QoS 0, which a failing disk must not hold up. */
  isUrgent: boolean
}

/** Packets that keep their order while the first of them waits for the disk. */
export class HeldPackets {
  bytes = 0
  private packets = new Fifo<HeldPacket>()
  private last: HeldPacket | undefined

  get isEmpty(): boolean {
    return this.last === undefined
  }

  add(packet: HeldPacket): void {
    const { last } = this
    this.bytes += packet.bytes.length + (packet.message?.payload.length ?? 0)
    if (last && packet.commit <= last.commit && !last.message && !packet.message) {
      last.bytes += packet.bytes
    } else {
      this.bytes += HELD_PACKET_BYTES
      this.packets.push((this.last = packet))
    }
  }

  /** Passes on those that no longer have to wait. */
  release(saved: number, diskFails: boolean, send: (packet: HeldPacket) => void): void {
    const { packets } = this
    const take = (packet: HeldPacket): HeldPacket => {
      packets.shift()
      this.bytes -= packet.bytes.length + (packet.message?.payload.length ?? 0) + HELD_PACKET_BYTES
      if (packet === this.last) this.last = undefined
      return packet
    }
    for (let packet; (packet = packets.peek()) && packet.commit <= saved;) send(take(packet))
    if (!diskFails) return
    for (const packet of [...packets].map(take)) {
      if (packet.isUrgent) send(packet)
      else this.add(packet)
    }
  }
}
