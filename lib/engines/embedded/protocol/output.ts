import type { Duplex } from 'node:stream'
import { WriteBatch } from '../../../mqtt/batched-writes'

// With this much on its way to a client, further messages wait in its session's queue.
const CONGESTED_BYTES = 128 * 1024
const LAST_WRITE_MS = 1_000

/**
 * The bytes for one client, in order. Aedes acknowledges a publish before it hands the message on, so what
 * is written is held back until that has happened, and then for as long as it depends on unsaved changes.
 */
export class Output {
  private readonly batch: WriteBatch
  private held: Uint8Array[] = []
  private heldBytes = 0
  /** While Aedes works on publishes: how many of the held pieces are from before those. */
  private settledPieces: number | undefined

  constructor(
    private readonly socket: Duplex,
    private readonly traffic: { bytesOut: number },
    private readonly awaitsCommit: () => boolean,
  ) {
    this.batch = new WriteBatch((bytes) => {
      if (!socket.writable) return
      this.traffic.bytesOut += bytes.length
      socket.write(bytes)
    })
  }

  get congested(): boolean {
    return this.socket.writableLength + this.heldBytes > CONGESTED_BYTES
  }

  add(piece: Uint8Array): void {
    if (this.held.length === 0 && this.settledPieces === undefined && !this.awaitsCommit()) {
      this.pass(piece)
      return
    }
    this.held.push(piece)
    this.heldBytes += piece.length
  }

  beginPublishes(): void {
    this.settledPieces = this.held.length
  }

  endPublishes(): void {
    this.settledPieces = undefined
  }

  /** Lets go of what no longer has to wait. */
  release(): void {
    if (this.held.length === 0 || this.awaitsCommit()) return
    for (const piece of this.held.splice(0, this.settledPieces ?? this.held.length)) {
      this.heldBytes -= piece.length
      this.pass(piece)
    }
    this.settledPieces &&= 0
  }

  /** Closes the socket, after a last chance for what is not held back, such as a refusal. */
  close(): void {
    const { socket } = this
    this.held = []
    this.batch.flush()
    if (socket.destroyed) return
    const timer = setTimeout(() => socket.destroy(), LAST_WRITE_MS).unref()
    socket.once('close', () => clearTimeout(timer)).end(() => socket.destroy())
  }

  private pass(piece: Uint8Array): void {
    this.batch.add(piece)
    if (this.batch.size > CONGESTED_BYTES) this.batch.flush()
  }
}
