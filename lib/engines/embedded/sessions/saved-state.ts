import { isDeepStrictEqual } from 'node:util'
import { OVERHEAD_BYTES, type MemoryBudget } from '../limits/memory-budget'
import { Backlog } from '../store/backlog'
import {
  deleteSession,
  deleteSubscription,
  putProgress,
  putSession,
  putSubscription,
  type ProgressRow,
  type SessionRow,
  type SubscriptionRow,
} from '../store/database/session-rows'
import type { Disk, Progressing } from '../store/disk'

type ChangingColumns = Omit<SessionRow, 'id' | 'clientId' | 'internal'>

/** Keeps one session's rows on disk in step with it. A method that returns a number gives the commit to wait for. */
export class SavedState implements Progressing {
  readonly backlog: Backlog
  /** The commit that holds the last change of its subscriptions. */
  subscriptionsSavedIn = 0
  /** As it was last written. */
  row: ChangingColumns | undefined
  private isDeleted = false

  constructor(
    private readonly id: number,
    readonly disk: Disk,
    memory: MemoryBudget,
    { position, inFlight }: Omit<ProgressRow, 'receipts'>,
    private readonly receipts: Set<number>,
  ) {
    this.backlog = new Backlog(id, position, inFlight, disk.log, memory)
  }

  /** Not waited for: an empty session holds nothing to lose, and any later commit carries it. */
  put(name: Pick<SessionRow, 'clientId' | 'internal'>, row: ChangingColumns): void {
    // Most devices connect as they did before, which is no reason to write to the disk.
    if (isDeepStrictEqual(row, this.row)) return
    this.row = row
    const bytes = OVERHEAD_BYTES.message + name.clientId.length + (row.will?.message.payload.length ?? 0)
    this.disk.journal.record(this, (sql) => putSession(sql, { id: this.id, ...name, ...row }), bytes)
  }

  /** Without a row, the subscription has ended. */
  saveSubscription(filter: string, row: SubscriptionRow | undefined): void {
    const { id, disk } = this
    disk.journal.record(
      `\0subscription ${id} ${filter}`,
      (sql) => (row ? putSubscription(sql, id, row) : deleteSubscription(sql, id, filter)),
      2 * filter.length,
    )
    this.subscriptionsSavedIn = disk.journal.commitSoon()
  }

  /** If a crash forgot a step of QoS 2 that the client had seen, a message would arrive twice. */
  saveProgress(isUrgent: boolean): number {
    if (isUrgent) return this.disk.saveSoon(this)
    this.disk.saveLater(this)
    return 0
  }

  get isSettled(): boolean {
    return this.backlog.firstUnacknowledged() === Infinity
  }

  recordProgress(): void {
    if (this.isDeleted) return
    const { backlog, disk, id } = this
    const row = { position: backlog.position, inFlight: backlog.inFlight(), receipts: [...this.receipts] }
    disk.journal.record(backlog, (sql) => putProgress(sql, id, row))
    disk.log.review(backlog.audiences)
  }

  delete(): number {
    const { journal, log } = this.disk
    this.isDeleted = true
    journal.record(this, (sql) => deleteSession(sql, this.id))
    log.leave(this.backlog)
    return journal.commitSoon()
  }
}
