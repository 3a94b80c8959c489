import { closeSync, openSync, readSync, truncateSync } from 'node:fs'
import { StringDecoder } from 'node:string_decoder'

const POLL_MS = 50
const READ_BYTES = 64 * 1024
const MAX_FILE_BYTES = 8 * 1024 * 1024

/** Follows a log file that Mosquitto appends to, and empties it now and then. */
export class LogTail {
  private readonly timer = setInterval(() => this.poll(), POLL_MS)
  private readonly decoder = new StringDecoder()
  private readonly buffer = Buffer.alloc(READ_BYTES)
  private descriptor: number | undefined
  private position = 0
  private unfinished = ''

  constructor(
    private readonly file: string,
    private readonly onLine: (line: string) => void,
  ) {}

  /** Passes on every line that has been written so far. */
  read(): void {
    try {
      // Mosquitto creates the file, because on Windows it sets who may open it.
      this.descriptor ??= openSync(this.file, 'r')
    } catch {
      return
    }
    for (let count; (count = readSync(this.descriptor, this.buffer, 0, READ_BYTES, this.position)) > 0;) {
      this.position += count
      const lines = (this.unfinished + this.decoder.write(this.buffer.subarray(0, count))).split(/\r?\n/)
      this.unfinished = lines.pop() ?? ''
      for (const line of lines) this.onLine(line)
    }
  }

  close(): void {
    clearInterval(this.timer)
    this.read()
    if (this.descriptor !== undefined) closeSync(this.descriptor)
    this.descriptor = undefined
  }

  private poll(): void {
    const before = this.position
    this.read()
    // A line written between the read and the cut would be lost, so the cut waits for a quiet moment.
    if (this.position < MAX_FILE_BYTES || this.position !== before) return
    try {
      truncateSync(this.file)
      this.position = 0
    } catch {
      // Another program has the file open. The next poll tries again.
    }
  }
}
