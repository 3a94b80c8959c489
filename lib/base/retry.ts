// Whether to try a message again that a service has not accepted.

/**
 * What a refusal means. `unclear` is one that may be about the message or about the service, such as an internal
 * error: it counts as `later` until the message is shown to be at fault.
 */
export type Verdict = 'later' | 'never' | 'unclear'

/** The unclear failures of one message. */
export class Failures {
  count = 0
  /** The service has accepted another message since the first failure, and still fails this one. */
  isSingledOut = false

  /** `acceptedBefore` is the service's total of accepted messages at the first failure. */
  constructor(private readonly acceptedBefore: number) {}

  add(accepted: number): void {
    this.count++
    this.isSingledOut = accepted > this.acceptedBefore
  }

  /**
   * A message whose sender waits for the outcome is handed back after so many failures. One that has been taken
   * in charge would be lost, so it gets one more try, and outlasts any time in which nothing at all is accepted.
   */
  isHopeless(maxFailures: number, isInCharge: boolean): boolean {
    return isInCharge ? this.isSingledOut && this.count > maxFailures : this.count >= maxFailures
  }
}
