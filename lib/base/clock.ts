/**
 * Whether the wall clock reads less than `ms` from `time`, either way. A board without a clock of its own sets
 * it years back or ahead, and no wait that is measured like this outlasts such a jump.
 */
export function isWithin(ms: number, time: number): boolean {
  return Math.abs(Date.now() - time) < ms
}
