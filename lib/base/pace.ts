// How fast to send to a service that limits its senders. Times are milliseconds of one steady clock.

const SECOND_MS = 1_000
const MAX_PAUSE_MS = 30_000
// Timers are late, and what was missed in this long is made up for.
const SLACK_MS = 10

const FIRST_RATE = 10
const MIN_RATE = 0.5
const SHARE_OF_LIMIT = 0.9
// Fewer refusals than this may be a passing fault, which says nothing about a limit.
const REFUSALS_TO_SHOW_LIMIT = 5
// The rate stays near the limit for half of this time, has doubled at its end, and then soars.
const DOUBLING_MS = 12_000
const RECOVERY_MS = 30_000

/** How long to wait after so many failures in a row. */
export const pauseMs = (failures: number): number => Math.min(MAX_PAUSE_MS, SECOND_MS * 2 ** (failures - 1))

/** Spaces sends evenly, so that no second has more than its share. */
export class Spacing {
  readyAt = 0

  sent(now: number, perSecond: number): void {
    this.readyAt = Math.max(this.readyAt, now - SLACK_MS) + (SECOND_MS + 2 * SLACK_MS) / perSecond
  }
}

interface Paused {
  name: 'paused'
  until: number
  refusals: number
  wasLimited: boolean
}

/** While it is `rising`, no limit is known, and each accepted message raises the rate. */
interface Slowed {
  name: 'rising' | 'limited'
  since: number
  rate: number
}

/** Learns a rate from what a service accepts and puts off. Until something is put off, it holds nothing back. */
export class Pace {
  private state: { name: 'free' } | Paused | Slowed = { name: 'free' }
  private readonly spacing = new Spacing()
  private slowedAt = -Infinity
  private sentAt = 0
  /** Slowdowns since a message was last accepted. */
  private failures = 0
  /** What was accepted in the last two seconds that had any traffic. */
  private readonly accepts = { since: -Infinity, latest: 0, earlier: 0 }

  get isSlowed(): boolean {
    return this.state.name !== 'free'
  }

  /** When the next message may go. */
  get readyAt(): number {
    return this.state.name === 'paused' ? this.state.until : this.spacing.readyAt
  }

  sent(now: number): void {
    this.sentAt = now
    if (this.state.name === 'free') return
    const state = (this.state = this.state.name === 'paused' ? this.resume(this.state, now) : this.state)
    const calmMs = now - state.since
    if (calmMs >= RECOVERY_MS) this.state = { name: 'free' }
    else this.spacing.sent(now, state.rate * 2 ** ((calmMs / DOUBLING_MS) ** 3))
  }

  accepted(now: number): void {
    const { accepts, state } = this
    if (now - accepts.since >= SECOND_MS)
      Object.assign(accepts, { since: now, latest: 0, earlier: accepts.latest })
    accepts.latest++
    this.failures = 0
    if (state.name === 'rising') state.rate++
  }

  /** A message was put off. Those that were sent before the last slowdown say nothing about the present rate. */
  slowDown(sentAt: number, now: number): void {
    const { state } = this
    if (state.name === 'paused') state.refusals++
    if (sentAt <= this.slowedAt) return
    this.slowedAt = now
    const until = this.sentAt + pauseMs(++this.failures)
    this.state = { name: 'paused', until, refusals: 1, wasLimited: state.name !== 'free' }
  }

  /** The rate is chosen only now, because refusals often come sooner than acceptances. */
  private resume({ refusals, wasLimited }: Paused, since: number): Slowed {
    const accepted = Math.max(this.accepts.latest, this.accepts.earlier)
    const showsLimit = wasLimited || Math.min(refusals, accepted) >= REFUSALS_TO_SHOW_LIMIT
    if (this.failures > 1 || accepted === 0) return { name: 'rising', since, rate: FIRST_RATE }
    return showsLimit
      ? { name: 'limited', since, rate: Math.max(MIN_RATE, accepted * SHARE_OF_LIMIT) }
      : { name: 'rising', since, rate: Math.max(FIRST_RATE, accepted) }
  }
}
