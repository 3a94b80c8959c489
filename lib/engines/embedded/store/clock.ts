import type { StoredMessage } from './stored-message'

const MAX_TIMEOUT_MS = 2 ** 31 - 1
// No machine that knows the time reads an earlier one.
const EARLIEST_REAL_TIME = Date.UTC(2026, 0)

/** The broker's time and the system's, read together. */
export interface ClockReading {
  time: number
  systemTime: number
}

/**
 * The time by which messages, sessions and wills expire. A board without a clock boots in the past and jumps
 * years when it finds the network, so the system's time is used only to tell how long the broker was down.
 */
export class Clock {
  private readonly offsetMs: number

  constructor(saved?: ClockReading) {
    const isKnown = saved !== undefined && saved.systemTime >= EARLIEST_REAL_TIME
    const downMs = isKnown ? Math.max(0, Date.now() - saved.systemTime) : 0
    this.offsetMs = (saved ? saved.time + downMs : Date.now()) - performance.now()
  }

  now(): number {
    return Math.floor(performance.now() + this.offsetMs)
  }

  read(): ClockReading {
    return { time: this.now(), systemTime: Date.now() }
  }

  toSystemTime(time: number): number {
    return Date.now() + time - this.now()
  }

  /** Starts the message's expiry interval, if it has one. */
  stamp(message: StoredMessage): StoredMessage {
    if (message.expiryIntervalS !== undefined) message.expiresAt = this.now() + 1000 * message.expiryIntervalS
    return message
  }

  hasExpired({ expiresAt }: StoredMessage): boolean {
    return expiresAt !== undefined && expiresAt < this.now()
  }

  /** [MQTT-3.3.2-6] What is left of the expiry interval. */
  secondsLeft({ expiresAt }: StoredMessage): number | undefined {
    return expiresAt === undefined ? undefined : Math.max(0, Math.ceil((expiresAt - this.now()) / 1000))
  }

  /** Calls back at that time, however far off it is. Returns how to cancel. */
  at(time: number, callback: () => void): () => void {
    let timer: NodeJS.Timeout
    const wait = (): void => {
      const leftMs = time - this.now()
      timer =
        leftMs > MAX_TIMEOUT_MS ? setTimeout(wait, MAX_TIMEOUT_MS) : setTimeout(callback, Math.max(0, leftMs))
    }
    wait()
    return () => clearTimeout(timer)
  }
}
