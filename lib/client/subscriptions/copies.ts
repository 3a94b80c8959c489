import type { NetworkConnection } from '../network/network-connection'
import type { ReceivedPublish } from '../network/packets'

// After so many messages that each came once for every filter, the broker is taken to do that always.
const RUNS_TO_BE_SURE = 16
const MAX_KEPT_BYTES = 4 * 1024 * 1024

/** Equal messages in a row. */
interface Run {
  packet: ReceivedPublish
  /** How many subscriptions at the broker match it. */
  filters: number
  length: number
  withheld: number
  /** The subscriptions at the broker were not changing. */
  isTelling: boolean
}

type DeliverCopy = (packet: ReceivedPublish) => Promise<unknown> | undefined

/**
 * [MQTT-3.3.5-1] A broker may send a message once, or once for each filter that matches, and does not say which.
 * Copies come in a row, so one message without them shows that this broker sends none. Until that is seen, what
 * looks like a copy is withheld; if it was none after all, it is delivered late.
 */
export class Copies {
  private run: Run | undefined
  private doubtful: Run[] = []
  private runsWithCopies = 0
  private isPinging = false

  constructor(
    private readonly network: NetworkConnection,
    /** It outlasts a network connection. */
    private readonly broker: { sendsOnce: boolean },
    private readonly deliver: DeliverCopy,
  ) {}

  receive(packet: ReceivedPublish, filters: number, isTelling: boolean): Promise<unknown> | undefined {
    const { run: last } = this
    if (last && (last.packet.topic !== packet.topic || !last.packet.payload.equals(packet.payload)))
      this.endRun()
    if (filters < 2 || this.broker.sendsOnce) return this.deliver(packet)
    const run = (this.run ??= { packet, filters, length: 0, withheld: 0, isTelling })
    const position = run.length++
    this.endRunWhenIdle()
    // More equal messages than filters fit either kind of broker, and a repeat does less harm than a loss.
    if (this.runsWithCopies === 0 && position >= run.filters) this.release(run)
    else if (position % run.filters > 0) {
      run.withheld++
      packet.isMatched = true
      return undefined
    }
    return this.deliver(packet)
  }

  private endRun(): void {
    const { run } = this
    this.run = undefined
    if (!run) return
    if (run.length % run.filters > 0) {
      this.broker.sendsOnce ||= run.isTelling
      for (const each of [...(run.isTelling ? this.doubtful.splice(0) : []), run]) this.release(each)
    } else if (run.withheld > 0) {
      const keptBytes = this.doubtful.reduce((sum, { packet }) => sum + packet.payload.length, 0)
      if (++this.runsWithCopies >= RUNS_TO_BE_SURE) this.doubtful = []
      else if (keptBytes < MAX_KEPT_BYTES) this.doubtful.push(run)
    }
  }

  private release(run: Run): void {
    // They have been acknowledged, so a failure cannot bring them again.
    for (; run.withheld > 0; run.withheld--) this.deliver(run.packet)?.catch(() => undefined)
  }

  /** A run has also ended if the broker answers a ping, after our acknowledgements, without adding to it. */
  private endRunWhenIdle(): void {
    if (this.isPinging || this.runsWithCopies >= RUNS_TO_BE_SURE) return
    this.isPinging = true
    setImmediate(() => {
      const { run } = this
      const length = run?.length
      void this.network.roundTrip().then(() => {
        this.isPinging = false
        if (!this.run || this.network.isClosed) return
        if (this.run === run && run.length === length) this.endRun()
        else this.endRunWhenIdle()
      })
    })
  }
}
