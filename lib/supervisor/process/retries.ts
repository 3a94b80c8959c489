const DELAYS_MS = [0, 500, 1_000, 2_000]
const LONGEST_DELAY_MS = 5_000
// A broker that ran this long has recovered, and its next crash is a first one again.
const RECOVERED_AFTER_MS = 30_000
// An install asks package servers for a lot, so it is not repeated at the pace of a restart.
const INSTALL_DELAY_MS = 5 * 60_000

export class InstallError extends Error {}

/** When to try a failed broker again: at once the first time, then more and more patiently. */
export class Retries {
  private failures = 0
  private timer: NodeJS.Timeout | undefined

  schedule(cause: Error, ranForMs: number, retry: () => void): void {
    if (ranForMs >= RECOVERED_AFTER_MS) this.failures = 0
    const delayMs = DELAYS_MS[this.failures++] ?? LONGEST_DELAY_MS
    clearTimeout(this.timer)
    this.timer = setTimeout(retry, cause instanceof InstallError ? INSTALL_DELAY_MS : delayMs)
  }

  reset(): void {
    clearTimeout(this.timer)
    this.failures = 0
  }
}
