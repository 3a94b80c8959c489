import type { ConnectionOptions } from '../options'
import { HungUp, takenOver } from './causes'

const HANG_UPS_TO_SUSPECT = 2
const BRIEF_CONNECTION_MS = 90_000

/** Most brokers give no reason when another client takes over an id, but the two then oust each other in turn. */
export class TakeoverWatch {
  private briefConnections = 0

  constructor(private readonly options: ConnectionOptions) {}

  /** The likely reason why a connection ended. */
  explain(cause: Error, lastedMs: number, hasOtherCause: boolean): Error {
    const { clientId, manager } = this.options
    const mayBeOusted = cause instanceof HungUp && !cause.reason && clientId !== '' && !manager
    const isBrief = mayBeOusted && lastedMs < BRIEF_CONNECTION_MS && !hasOtherCause
    this.briefConnections = isBrief ? this.briefConnections + 1 : 0
    return this.briefConnections >= HANG_UPS_TO_SUSPECT ? takenOver(clientId, false) : cause
  }

  reset(): void {
    this.briefConnections = 0
  }
}
