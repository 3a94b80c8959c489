import { setTimeout as delay } from 'node:timers/promises'
import { Serial } from '../../base/serial'
import type { Handshake, NetworkConnection } from '../network/network-connection'
import { encodeSubscribe, encodeUnsubscribe, type SubscribeOptions } from '../network/packets'
import type { Reason } from '../network/reasons'
import { LAST_MESSAGE_ID } from '../publishing/unacknowledged'

/** Beyond the codes that a broker can send. */
export const UNANSWERED = 0x100
export const HANGS_UP = 0x101

const LAST_ID = 0xffff
// A filter that was unanswered at this many hang-ups is a suspect, and is asked for alone from then on.
const HANG_UPS_TO_SUSPECT = 2
const HANG_UPS_TO_REFUSE = 4
// A suspect waits this long, so that a broker that hangs up anyway is not held against it.
const PROBATION_MS = 150

interface Request {
  /** Undefined for an UNSUBSCRIBE. */
  filter: string | undefined
  /** How many checks it has waited since the broker is known to have read it. */
  checks: number | undefined
  maxChecks: number
  resolve(reason: Reason | undefined): void
}

/** What the broker has done to a filter since it last answered it. It outlasts a network connection. */
export type FilterHistory = Map<string, { hangUps: number; silences: number }>

/** The SUBSCRIBE and UNSUBSCRIBE packets of one network connection. Each resolves, with nothing if that closes. */
export class FilterRequests {
  private readonly unanswered = new Map<number, Request>()
  private readonly suspects = new Serial()
  private lastId = LAST_ID
  private timer: NodeJS.Timeout | undefined
  private isPinging = false

  constructor(
    private readonly network: NetworkConnection,
    private readonly handshake: Handshake,
    private readonly history: FilterHistory,
    private readonly timeoutMs: number,
  ) {}

  subscribe(filter: string, options: SubscribeOptions): Promise<Reason | undefined> {
    const { hangUps = 0 } = this.history.get(filter) ?? {}
    const ask = (): Promise<Reason | undefined> =>
      this.request(filter, (id) => encodeSubscribe(this.handshake.protocolVersion, id, filter, options))
    if (hangUps >= HANG_UPS_TO_REFUSE) return Promise.resolve({ code: HANGS_UP })
    if (hangUps < HANG_UPS_TO_SUSPECT) return ask()
    const probation = delay(PROBATION_MS)
    return this.suspects.run(() => probation.then(ask))
  }

  /** Resolves with whether the broker answered. */
  async unsubscribe(filter: string): Promise<boolean> {
    const answer = await this.request(undefined, (id) =>
      encodeUnsubscribe(this.handshake.protocolVersion, id, filter),
    )
    return answer !== undefined && answer.code !== UNANSWERED
  }

  /** Gives a filter that made the broker hang up one more try. */
  pardon(filter: string): void {
    const past = this.history.get(filter)
    if (past) past.hangUps = Math.min(past.hangUps, HANG_UPS_TO_REFUSE - 1)
  }

  answered(id: number, reason: Reason): void {
    const request = this.unanswered.get(id)
    if (request?.filter !== undefined) this.history.delete(request.filter)
    this.unanswered.delete(id)
    request?.resolve(reason)
  }

  /** The filters that await their SUBACK. */
  get filters(): string[] {
    return [...new Set([...this.unanswered.values()].flatMap(({ filter }) => filter ?? []))]
  }

  /** `hungUp` says that a request may have made the broker end the connection, and `isOnlyCause` that nothing else. */
  close(hungUp: boolean, isOnlyCause: boolean): void {
    const { filters } = this
    clearInterval(this.timer)
    for (const past of hungUp ? filters.map((filter) => this.pastOf(filter)) : [])
      if (past.hangUps < HANG_UPS_TO_SUSPECT || (isOnlyCause && filters.length === 1)) past.hangUps++
    for (const request of this.unanswered.values()) request.resolve(undefined)
    this.unanswered.clear()
  }

  private pastOf(filter: string): { hangUps: number; silences: number } {
    const past = this.history.get(filter) ?? { hangUps: 0, silences: 0 }
    this.history.set(filter, past)
    return past
  }

  private request(filter: string | undefined, encode: (id: number) => Buffer): Promise<Reason | undefined> {
    if (this.network.isClosed) return Promise.resolve(undefined)
    const { unanswered } = this
    if (unanswered.size >= LAST_ID - LAST_MESSAGE_ID)
      return this.network.roundTrip().then(() => this.request(filter, encode))
    do this.lastId = this.lastId === LAST_ID ? LAST_MESSAGE_ID + 1 : this.lastId + 1
    while (unanswered.has(this.lastId))
    this.network.write(encode(this.lastId))
    this.timer ??= setInterval(() => this.check(), this.timeoutMs)
    // A broker that is only slow gets longer each time.
    const maxChecks = 1 + (this.history.get(filter ?? '')?.silences ?? 0)
    return new Promise((resolve) =>
      unanswered.set(this.lastId, { filter, checks: undefined, maxChecks, resolve }),
    )
  }

  /** A request's time runs from when the broker has answered a ping that followed it. */
  private check(): void {
    if (this.network.isPaused) return
    for (const [id, request] of this.unanswered) {
      if (request.checks === undefined || ++request.checks < request.maxChecks) continue
      if (request.filter !== undefined) this.pastOf(request.filter).silences++
      this.unanswered.delete(id)
      request.resolve({ code: UNANSWERED })
    }
    if (this.unanswered.size === 0) {
      clearInterval(this.timer)
      this.timer = undefined
    } else if (!this.isPinging) {
      const requests = [...this.unanswered.values()]
      this.isPinging = true
      void this.network.roundTrip().then(() => {
        this.isPinging = false
        for (const request of requests) request.checks ??= 0
      })
    }
  }
}
