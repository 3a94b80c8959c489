import { Fifo } from '../../base/fifo'

const CHECKS_PER_INTERVAL = 8
const MAX_CHECK_MS = 5_000
// Activity is noted only at a check, so a ping is due two checks early.
const IDLE_CHECKS = CHECKS_PER_INTERVAL - 2
// The system takes megabytes at once and does not tell when they have left, so a ping may wait behind them unseen.
const FIRST_BYTES_PER_MS = 10
const MIN_BYTES_PER_MS = 0.3
const MAX_UNSEEN_BYTES = 1024 * 1024

/** The slowest that a link is thought to be. It outlasts a network connection, so that a slower one is learned. */
export class Uplink {
  bytesPerMs = FIRST_BYTES_PER_MS

  mayBeSlower(): void {
    this.bytesPerMs = Math.max(MIN_BYTES_PER_MS, this.bytesPerMs / 2)
  }
}

interface PingerOwner {
  ping(): void
  /** An answer cannot be expected while the socket is not read. */
  isPaused(): boolean
  expired(): void
}

/** Pings an idle broker, and gives up on one that does not answer while no byte moves in either direction. */
export class Pinger {
  private timer: NodeJS.Timeout | undefined
  private readonly pings = new Fifo<{ written: number; answered: (() => void) | undefined }>()
  private written = 0
  private writtenAtCheck = 0
  /** Of what was written, how much may not have reached the broker yet. */
  private unseenBytes = 0
  private mayBeSlow = false
  // Counted in checks and not read from a clock, so that a busy event loop is not held against the broker.
  private unheardMs = 0
  private unwrittenMs = 0
  private unansweredMs = 0

  constructor(
    private readonly uplink: Uplink,
    private readonly owner: PingerOwner,
  ) {}

  /** With an interval of 0, it only watches the pings of `roundTrip`. */
  start(intervalMs: number, maxTimeoutMs: number): void {
    const timeoutMs = Math.min(intervalMs || Infinity, maxTimeoutMs)
    const checkMs = Math.min((intervalMs || timeoutMs) / CHECKS_PER_INTERVAL, MAX_CHECK_MS)
    const idleMs = intervalMs > 0 ? (intervalMs * IDLE_CHECKS) / CHECKS_PER_INTERVAL : Infinity
    this.timer = setInterval(() => this.check(checkMs, idleMs, timeoutMs), checkMs)
  }

  stop(): void {
    clearInterval(this.timer)
    this.timer = undefined
    for (let ping; (ping = this.pings.shift());) ping.answered?.()
  }

  wrote(bytes: number): void {
    this.written += bytes
    this.unseenBytes += bytes
  }

  heard(): void {
    this.unheardMs = this.unansweredMs = 0
  }

  /** The system has room again, and has taken so many bytes that had to wait. */
  drained(bytes: number): void {
    this.unseenBytes += bytes
    this.unansweredMs = 0
  }

  /** Calls back once the broker has read all that was written, or this has stopped. */
  ping(answered?: () => void): void {
    if (!this.timer) {
      answered?.()
      return
    }
    this.owner.ping()
    this.pings.push({ written: this.written, answered })
  }

  pingAnswered(): void {
    const ping = this.pings.shift()
    if (!ping) return
    this.unseenBytes = Math.min(this.unseenBytes, this.written - ping.written)
    this.mayBeSlow = false
    ping.answered?.()
  }

  private check(checkMs: number, idleMs: number, timeoutMs: number): void {
    this.unwrittenMs = this.written > this.writtenAtCheck ? 0 : this.unwrittenMs + checkMs
    this.unheardMs += checkMs
    const oldest = this.pings.peek()
    // What was written after the ping cannot hold it up.
    const behindPing = oldest ? this.written - oldest.written : 0
    const aheadOfPing = Math.min(this.unseenBytes - behindPing, MAX_UNSEEN_BYTES)
    const mayRemain = Math.max(0, aheadOfPing - this.uplink.bytesPerMs * checkMs)
    this.unseenBytes = mayRemain + behindPing
    if (oldest && mayRemain > 0) this.mayBeSlow = true
    this.unansweredMs = oldest && mayRemain === 0 && !this.owner.isPaused() ? this.unansweredMs + checkMs : 0
    if (this.unansweredMs > timeoutMs) {
      if (this.mayBeSlow) this.uplink.mayBeSlower()
      this.owner.expired()
    } else if (this.unwrittenMs >= idleMs || (!oldest && this.unheardMs >= idleMs)) {
      this.unwrittenMs = 0
      this.ping()
    }
    this.writtenAtCheck = this.written
  }
}
