/**
 * Whether the wall clock reads less than `ms` from `time`, either way. A board without a clock of its own sets
 * it years back or ahead, and no wait that is measured like this outlasts such a jump.
 */
export function isWithin(ms: number, time: number): boolean {
  return Math.abs(Date.now() - time) < ms
}

// Less than this may be a pause between reading the two clocks.
const SMALLEST_JUMP_MS = 5_000

/** Notices when the wall clock is set, by comparing it with one that cannot be. */
export class ClockJumps {
  private offsetMs = Date.now() - performance.now()

  /** How far it has been set ahead since the last call, or back if negative. 0 if not at all. */
  take(): number {
    const jumpMs = Math.round(Date.now() - performance.now() - this.offsetMs)
    this.offsetMs += jumpMs
    return Math.abs(jumpMs) < SMALLEST_JUMP_MS ? 0 : jumpMs
  }
}
