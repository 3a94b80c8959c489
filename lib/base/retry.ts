// Whether to try a message again that a service has not accepted.

/**
 * What a refusal means. `unclear` is one that may be about the message or about the service, such as an internal
 * error: it counts as `later` until the message is shown to be at fault.
 */
export type RetryVerdict = 'later' | 'never' | 'unclear'

// One failure may be chance, or come just before the service as a whole fails.
const FAILURES_TO_STEP_ASIDE = 2

/** The unclear failures of one message. */
export class Failures {
  count = 0
  /** The service has accepted a message that went ahead of this one, and still fails this one. */
  isSingledOut = false
  private acceptedBefore = Infinity

  /** Other messages should go ahead of it. */
  get stepsAside(): boolean {
    return this.count >= FAILURES_TO_STEP_ASIDE
  }

  /** `accepted` is the service's total of accepted messages. */
  add(accepted: number): this {
    if (++this.count === FAILURES_TO_STEP_ASIDE) this.acceptedBefore = accepted
    this.isSingledOut = accepted > this.acceptedBefore
    return this
  }

  /**
   * A message whose sender waits for the outcome is handed back after so many failures. One that has been taken
   * in charge would be lost, so it gets one more try, and outlasts any time in which nothing at all is accepted.
   */
  isHopeless(maxFailures: number, isInCharge: boolean): boolean {
    return isInCharge ? this.isSingledOut && this.count > maxFailures : this.count >= maxFailures
  }
}
