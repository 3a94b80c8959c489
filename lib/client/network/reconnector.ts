import { toError } from '../../base/errors'
import type { ManagedBroker } from '../managed-broker'
import type { ConnectionOptions } from '../options'
import { backoffMs } from './backoff'
import { connect, viaLink, type Connected, type ConnectAttempt } from './connect'

export type OfflineState =
  /** Not asked to connect, or with a `cause`, given up. */
  | { name: 'disconnected'; cause?: Error }
  /** The managed broker does not run. */
  | { name: 'waiting' }
  /** The `cause` is why the last connection or attempt ended. */
  | { name: 'connecting'; cause?: Error }

interface ReconnectListener {
  down(state: OfflineState): void
  /** Uses a connection, and resolves with why it ended. */
  serve(answer: Connected): Promise<Error>
}

/** Connects, and connects again whenever that fails or ends, until it is cancelled or runs out of attempts. */
export class Reconnector {
  private readonly cancellation = new AbortController()
  private wake: (() => void) | undefined

  constructor(
    private readonly attempt: Omit<ConnectAttempt, 'signal'>,
    private readonly broker: ManagedBroker | undefined,
  ) {}

  /** Resolves with the last fault if it has given up. */
  async run(listener: ReconnectListener): Promise<Error | undefined> {
    const { signal } = this.cancellation
    const { reconnect } = this.attempt.options
    const unwatch = this.broker?.watchLink(() => this.wake?.())
    let failures = 0
    let cause: Error | undefined
    try {
      while (!signal.aborted) {
        const link = this.broker?.link
        const options = link ? viaLink(this.attempt.options, link) : this.attempt.options
        if (this.broker && !link) {
          listener.down({ name: 'waiting' })
          await this.sleep()
          ;[failures, cause] = [0, undefined]
          continue
        }
        listener.down({ name: 'connecting', cause })
        const answer = await this.connect(options)
        failures = answer instanceof Error ? failures + 1 : 0
        cause = answer instanceof Error ? answer : await listener.serve(answer)
        if (this.isCancelled || this.broker?.link !== link) continue
        if (reconnect.attempts > 0 && failures >= reconnect.attempts) return cause
        listener.down({ name: 'connecting', cause })
        await this.sleep(backoffMs(reconnect, failures))
      }
      return undefined
    } finally {
      unwatch?.()
    }
  }

  /** Ends a wait or an attempt, but not a connection that is being served. */
  cancel(): void {
    this.cancellation.abort()
    this.wake?.()
  }

  private get isCancelled(): boolean {
    return this.cancellation.signal.aborted
  }

  private connect(options: ConnectionOptions): Promise<Connected | Error> {
    return connect({ ...this.attempt, options, signal: this.cancellation.signal }).catch(toError)
  }

  /** A change of the managed broker's link ends the wait early. */
  private sleep(durationMs?: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = durationMs === undefined ? undefined : setTimeout(resolve, durationMs)
      this.wake = () => {
        clearTimeout(timer)
        resolve()
      }
      if (this.isCancelled) this.wake()
    })
  }
}
