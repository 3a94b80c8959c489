import { afterTest } from './cleanup.mjs'

const DAY_MS = 24 * 60 * 60 * 1000
const realNow = Date.now

/** Moves this process's `Date.now` for the rest of the current test. Timers run as usual. */
export function shiftClock(days) {
  Date.now = () => realNow() + days * DAY_MS
  afterTest(() => (Date.now = realNow))
}

/** As `shiftClock`. `elapsedMs` pass on both of this process's clocks, and `systemMs` only on `Date.now`. */
export function skipTime({ elapsedMs = 0, systemMs = 0 }) {
  const now = performance.now.bind(performance)
  shiftClock((elapsedMs + systemMs) / DAY_MS)
  performance.now = () => now() + elapsedMs
  afterTest(() => delete performance.now)
}
