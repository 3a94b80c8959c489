import { setImmediate as nextTurn } from 'node:timers/promises'

// Work is counted in characters looked at, because one topic can be a thousand times as long as another.
const WORK_PER_TURN = 500_000
const WORK_PER_STEP = 40

/** Cuts long work into slices of a few milliseconds, so that the broker's traffic flows in between. */
export class TimeSlices {
  private work = 0

  /** Counts one step. When this returns true, await `rest`; awaiting after every step would cost too much. */
  isDue(characters = 0): boolean {
    return (this.work += WORK_PER_STEP + characters) >= WORK_PER_TURN
  }

  rest(): Promise<void> {
    this.work = 0
    return nextTurn()
  }
}
