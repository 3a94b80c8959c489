export interface FloodLimits {
  windowMs: number
  /** How many items with one key pass in a window before the rest are collapsed into one. */
  perKey: number
  /** How many items may pass after a quiet time, and how many of those are earned back in each window. */
  burst: number
  perWindow: number
}

export interface FloodHandlers<Item> {
  keyOf(item: Item): string
  /** What two collapsed items become. By default the later one, which tells how things ended. */
  merge?(earlier: Item, later: Item): Item
  /** `repeats` is given when the item stands for that many collapsed ones. */
  pass(item: Item, repeats?: number): void
  leftOut(count: number): void
  /** While this is true, nothing passes and everything is counted. */
  isBlocked(): boolean
}

interface Repeats<Item> {
  count: number
  held?: Item
}

/** Lets items through at once until they become a flood, then collapses repeats and counts the rest. */
export class FloodLimiter<Item> {
  private readonly tallies = new Map<string, Repeats<Item>>()
  private allowance: number
  private leftOut = 0
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly limits: FloodLimits,
    private readonly handlers: FloodHandlers<Item>,
  ) {
    this.allowance = limits.burst
  }

  offer(item: Item): void {
    this.timer ??= setInterval(() => this.endWindow(), this.limits.windowMs).unref()
    const key = this.handlers.keyOf(item)
    const tally = this.tallies.get(key) ?? { count: 0 }
    if (tally.count >= this.limits.perKey) {
      tally.count++
      tally.held = (tally.held === undefined ? undefined : this.handlers.merge?.(tally.held, item)) ?? item
    } else if (this.allowance === 0 || this.handlers.isBlocked()) {
      this.leftOut++
    } else {
      tally.count++
      this.allowance--
      this.tallies.set(key, tally)
      this.handlers.pass(item)
    }
  }

  /** Reports what is being held back. */
  flush(): void {
    for (const { held, count } of this.tallies.values()) {
      if (held !== undefined) this.handlers.pass(held, count - this.limits.perKey)
    }
    this.tallies.clear()
    if (this.leftOut > 0) this.handlers.leftOut(this.leftOut)
    this.leftOut = 0
  }

  private endWindow(): void {
    if (this.handlers.isBlocked()) return
    this.flush()
    this.allowance = Math.min(this.limits.burst, this.allowance + this.limits.perWindow)
    if (this.allowance < this.limits.burst) return
    clearInterval(this.timer)
    this.timer = undefined
  }
}
