import { closeSync, existsSync, openSync, readSync, rmSync } from 'node:fs'
import { StringDecoder } from 'node:string_decoder'

const POLL_MS = 50
const READ_BYTES = 64 * 1024

/** The log takes turns between these. */
export const logFilesOf = (first: string): [string, string] => [first, `${first}.2`]

export interface LogTailListeners {
  line(text: string): void
  /** Once for each file. */
  full(): void
}

/**
 * Follows a log file that Mosquitto appends to. On Windows it lets nobody else write, rename or delete that file,
 * so a full one is got rid of by sending Mosquitto to another.
 */
export class LogTail {
  private readonly timer = setInterval(() => this.read(), POLL_MS)
  private readonly decoder = new StringDecoder()
  private readonly buffer = Buffer.alloc(READ_BYTES)
  private readonly files: [string, string]
  private descriptor: number | undefined
  private position = 0
  private unfinished = ''
  private expectsOther = false

  constructor(
    file: string,
    private readonly maxBytes: number,
    private readonly listeners: LogTailListeners,
  ) {
    this.files = logFilesOf(file)
  }

  /** Passes on every line that has been written so far. */
  read(): void {
    // Mosquitto closes one file before it creates the other.
    const hasMoved = this.expectsOther && existsSync(this.files[1])
    const before = this.position
    this.readToEnd()
    if (hasMoved) this.moveOn()
    else if (before <= this.maxBytes && this.position > this.maxBytes) this.listeners.full()
  }

  /** Returns the file that Mosquitto is to be sent to. It is followed from the moment that it appears. */
  expectOther(): string {
    rmSync(this.files[1], { force: true })
    this.expectsOther = true
    return this.files[1]
  }

  close(): void {
    clearInterval(this.timer)
    this.read()
    this.closeFile()
  }

  private moveOn(): void {
    this.closeFile()
    this.files.reverse()
    this.position = 0
    this.expectsOther = false
    try {
      rmSync(this.files[1])
    } catch {
      // Another program has it open. It goes before it is used again.
    }
    this.read()
  }

  private readToEnd(): void {
    try {
      // Mosquitto creates the file, because on Windows it sets who may open it.
      this.descriptor ??= openSync(this.files[0], 'r')
    } catch {
      return
    }
    for (let count; (count = readSync(this.descriptor, this.buffer, 0, READ_BYTES, this.position)) > 0;) {
      this.position += count
      const lines = (this.unfinished + this.decoder.write(this.buffer.subarray(0, count))).split(/\r?\n/)
      this.unfinished = lines.pop() ?? ''
      for (const line of lines) this.listeners.line(line)
    }
  }

  private closeFile(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor)
    this.descriptor = undefined
  }
}
