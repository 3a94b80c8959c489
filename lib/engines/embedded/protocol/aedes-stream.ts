import { EventEmitter } from 'node:events'
import { toByteString, type ByteString } from '../../../mqtt/bytes'

/** What Aedes is handed in place of a socket. It is given one packet at a time, and every write is taken at once. */
export class AedesStream extends EventEmitter {
  destroyed = false
  /** What Aedes has written since it was given the packet. */
  private written: ByteString = ''
  private offered: Buffer | undefined
  private waiter: { resolve(written: ByteString): void; reject(error: Error): void } | undefined

  /** Resolves with Aedes's answer once it has finished with the packet. Rejects if it closes the stream. */
  exchange(packet: Buffer): Promise<ByteString> {
    return new Promise((resolve, reject) => {
      this.waiter = { resolve, reject }
      this.offered = packet
      this.written = ''
      this.emit('readable')
    })
  }

  /** Aedes calls this when it is offered a packet, and again when it is ready for the next. */
  read(): Buffer | null {
    const packet = this.offered
    this.offered = undefined
    if (!packet && this.written !== '') this.waiter?.resolve(this.written)
    return packet ?? null
  }

  write(piece: Uint8Array): boolean {
    this.written += toByteString(piece)
    return true
  }

  /** What it wrote last, such as a CONNACK that refuses. */
  get lastWritten(): ByteString {
    return this.written
  }

  destroy(cause?: Error): void {
    if (this.destroyed) return
    this.destroyed = true
    this.waiter?.reject(cause ?? new Error('Aedes closed the connection.'))
    process.nextTick(() => this.emit('close'))
  }
}
