import { EventEmitter } from 'node:events'
import { toError } from '../../../base/errors'
import type { Transactions } from '../../../storage/database'

// What nobody waits for is written this seldom, to spare SD cards. A failed commit is retried as often.
const LEISURELY_COMMIT_MS = 1_000
// While more keeps arriving, a commit waits this long for it.
const MAX_GATHER_MS = 2

/** Writes the present state of one row. */
export type Change = (transactions: Transactions) => void

interface JournalEvents {
  /** The changes that these sessions waited for are on disk. */
  committed: [keys: Set<string>]
  /** A commit failed. Its changes are kept, and tried again. */
  error: [error: Error]
}

/** Gathers changes to the database and commits them in groups. A row's later change replaces its earlier one. */
export class Journal extends EventEmitter<JournalEvents> {
  /** Why the last commit failed, until one succeeds. */
  private failure: Error | undefined
  private readonly changes = new Map<unknown, Change>()
  private readonly leisurely = new Map<unknown, Change>()
  private heldBack = new Set<string>()
  private grew = false
  private soon: NodeJS.Immediate | undefined
  private later: NodeJS.Timeout | undefined

  constructor(private readonly transactions: Transactions) {
    super()
    this.setMaxListeners(0)
  }

  /** The change is part of the next commit. */
  record(row: unknown, change: Change): void {
    if (this.leisurely.size > 0) this.leisurely.delete(row)
    this.changes.set(row, change)
    this.commitLater()
  }

  /** The change is left out of the commits that others ask for, so a row is written once a second at most. */
  recordAtLeisure(row: unknown, change: Change): void {
    ;(this.changes.has(row) ? this.changes : this.leisurely).set(row, change)
    this.commitLater()
  }

  cancel(row: unknown): void {
    this.changes.delete(row)
  }

  /** Nothing may be sent to this session's client until the changes so far are on disk. */
  holdBack(key: string): void {
    this.heldBack.add(key)
    this.grew = true
    if (!this.soon && !this.failure) this.commitSoon(performance.now() + MAX_GATHER_MS)
  }

  isHeldBack(key: string): boolean {
    return this.heldBack.size > 0 && this.heldBack.has(key)
  }

  commitEverything(): void {
    for (const [row, change] of this.leisurely) this.changes.set(row, change)
    this.leisurely.clear()
    this.commit()
  }

  /** Throws if something could not be saved. */
  close(): void {
    this.removeAllListeners()
    try {
      this.commitEverything()
    } finally {
      clearImmediate(this.soon)
      clearTimeout(this.later)
      this.transactions.close()
    }
  }

  private commitSoon(deadline: number): void {
    this.grew = false
    this.soon = setImmediate(() => {
      this.soon = undefined
      if (this.grew && performance.now() < deadline) this.commitSoon(deadline)
      else this.commit()
    })
  }

  private commitLater(): void {
    this.later ??= setTimeout(() => {
      this.later = undefined
      this.commitEverything()
    }, LEISURELY_COMMIT_MS)
  }

  private commit(): void {
    const { changes, transactions, heldBack } = this
    try {
      if (changes.size > 0) transactions.commit(() => changes.forEach((change) => change(transactions)))
    } catch (error) {
      this.failure = toError(error)
      this.commitLater()
      this.emit('error', this.failure)
      return
    }
    changes.clear()
    this.failure = undefined
    this.heldBack = new Set()
    this.emit('committed', heldBack)
  }
}
