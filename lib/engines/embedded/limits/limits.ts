import type { EngineObserver, EngineSettings } from '../../engine'
import { warningsTo } from '../../warnings'

const DROP_REPORT_MS = 250
const WARN_AGAIN_MS = 60_000

const QUEUE_IS_FULL = 'its queue is full, so new messages for it are dropped'
const NO_ROOM_TO_RETAIN =
  'there is no room for more retained values, so its message was passed on but not retained'

const CONSEQUENCES = {
  maxPacketSize: 'it sent a packet that is too large, and was disconnected',
  maxConnections: 'too many clients are connected, so it was refused',
  maxQueuedMessages: QUEUE_IS_FULL,
  maxQueuedBytes: QUEUE_IS_FULL,
  maxRetainedMessages: NO_ROOM_TO_RETAIN,
  maxRetainedBytes: NO_ROOM_TO_RETAIN,
  maxMemoryBytes: "the broker's memory budget is used up, so it takes on no more for this client",
  maxDiskBytes: "the broker's disk budget is used up, so it stores no more for this client",
}

const NOTICES = {
  maxMemoryBytes: ['memory-budget', 'memory'],
  maxDiskBytes: ['disk-budget', 'disk'],
} as const

export type LimitName = keyof typeof CONSEQUENCES
export type BudgetName = keyof typeof NOTICES
export type LimitSettings = Pick<EngineSettings, Exclude<LimitName, BudgetName>>

export const isBudget = (limit: LimitName | undefined): limit is BudgetName =>
  limit !== undefined && limit in NOTICES

const LIMIT_NAMES = Object.keys(CONSEQUENCES) as LimitName[]

/** Counts how often each limit is met, and tells the user which client met it. */
export class Limits {
  readonly counts = Object.fromEntries(LIMIT_NAMES.map((name) => [name, 0])) as Record<LimitName, number>
  dropped = 0
  // Drops come as fast as messages do, so they are added up before they are reported.
  private readonly unreported = new Map<LimitName | 'tooLargeForClient', Map<string, number>>()
  private readonly warned = new Set<string>()
  private readonly noticeTimers = new Map<BudgetName, NodeJS.Timeout>()
  private reportTimer: NodeJS.Timeout | undefined
  private warnedTimer: NodeJS.Timeout | undefined

  constructor(
    readonly settings: LimitSettings,
    private readonly budgetBytes: (budget: BudgetName) => number,
    private readonly observer: EngineObserver,
  ) {}

  met(limit: LimitName, client: string): void {
    this.counts[limit]++
    this.warnOfLimit(limit, client)
  }

  /** A limit has cost a message: one for this client, or a value that it wanted retained. */
  drop(cause: LimitName | 'tooLargeForClient', clientId: string): void {
    if (cause !== 'tooLargeForClient') this.counts[cause]++
    this.dropped++
    let byClient = this.unreported.get(cause)
    if (!byClient) this.unreported.set(cause, (byClient = new Map<string, number>()))
    byClient.set(clientId, (byClient.get(clientId) ?? 0) + 1)
    this.reportTimer ??= setTimeout(() => this.reportDrops(), DROP_REPORT_MS)
  }

  stop(): void {
    this.reportDrops()
    clearTimeout(this.warnedTimer)
    for (const timer of this.noticeTimers.values()) clearTimeout(timer)
  }

  private valueOf(limit: LimitName): number {
    return isBudget(limit) ? this.budgetBytes(limit) : this.settings[limit]
  }

  private reportDrops(): void {
    clearTimeout(this.reportTimer)
    this.reportTimer = undefined
    for (const [cause, byClient] of this.unreported) {
      const isOwnLimit = cause === 'tooLargeForClient'
      const reason = isOwnLimit
        ? 'The message is larger than the Maximum Packet Size that the client asked for.'
        : `The limit "${cause}" (${this.valueOf(cause)}) was reached.`
      for (const [clientId, count] of byClient) {
        this.observer.event({ type: 'dropped', clientId, count, reason })
        if (isOwnLimit) this.warn(`Client ${clientId} was not sent a message. ${reason}`)
        else this.warnOfLimit(cause, clientId)
      }
    }
    this.unreported.clear()
  }

  private warnOfLimit(limit: LimitName, client: string): void {
    if (isBudget(limit)) this.raiseNotice(limit)
    this.warn(
      `Client ${client}: ${CONSEQUENCES[limit]}. The setting "${limit}" is ${this.valueOf(limit)}; raise it if this traffic is normal.`,
    )
  }

  /** It stands until the budget has not been met for a minute. */
  private raiseNotice(budget: BudgetName): void {
    if (this.noticeTimers.get(budget)?.refresh()) return
    const [name, what] = NOTICES[budget]
    this.observer.notice(
      name,
      `The broker has reached its ${what} budget ("${budget}" is ${this.valueOf(budget)}), and takes on no more for ` +
        'the clients that hold the most. End the sessions that are not needed, or raise the budget.',
    )
    const clear = (): void => {
      this.noticeTimers.delete(budget)
      this.observer.notice(name, undefined)
    }
    this.noticeTimers.set(budget, setTimeout(clear, WARN_AGAIN_MS))
  }

  private warn(message: string): void {
    if (this.warned.has(message)) return
    // Client ids are without number. The host limits the rate of what gets through.
    if (this.warned.size < 1_000) this.warned.add(message)
    this.warnedTimer ??= setTimeout(() => {
      this.warnedTimer = undefined
      this.warned.clear()
    }, WARN_AGAIN_MS)
    warningsTo(this.observer)(message)
  }
}
