import { EventEmitter } from 'node:events'
import { toError } from '../../../../base/errors'
import type { DiskBudget } from '../../limits/disk-budget'
import { MemoryAccount, type MemoryBudget } from '../../limits/memory-budget'
import type { Change, DatabaseWriter } from '../../../../storage/database-writer'

// What nobody waits for is written this seldom, to spare SD cards. A failed commit is retried as often.
const LEISURELY_COMMIT_MS = 1_000
const CHANGE_BYTES = 200

interface JournalEvents {
  /** The last chance to record a change for the commit that is about to start. */
  closing: [isLeisurely: boolean]
  /** `saved` has gone up. */
  saved: []
  /** A commit failed. Its changes are kept, and tried again. */
  failed: [error: Error]
}

interface Entry {
  change: Change
  bytes: number
}

/**
 * Gathers changes to the database and commits them in groups, one group at a time. A row's later change
 * replaces its earlier one. Commits are numbered, and what must wait for the disk waits for a number.
 */
export class Journal extends EventEmitter<JournalEvents> {
  /** Every commit up to this one is on disk. */
  saved = 0
  /** Why the last commit failed, until one succeeds. */
  failure: Error | undefined
  /** Of the changes that are not on disk yet, without those that are left for later. */
  unsavedBytes = 0
  private next = 1
  private wanted = 0
  private changes = new Map<unknown, Entry>()
  private readonly leisurely = new Map<unknown, Entry>()
  private leisureIsDue = false
  private running: Promise<void> | undefined
  private soon: NodeJS.Immediate | undefined
  private later: NodeJS.Timeout | undefined
  private outcome: Promise<void> | undefined
  /** No commit starts while a task waits, which under a steady load would otherwise wait for ever. */
  private waitingForRest = 0
  private closed = false
  private readonly account: MemoryAccount

  constructor(
    private readonly writer: DatabaseWriter,
    private readonly disk: DiskBudget,
    memory: MemoryBudget,
  ) {
    super()
    this.account = new MemoryAccount(memory)
    disk.databaseBytes = writer.usedBytes()
  }

  /** The change is part of the next commit. `bytes` is how much it holds, and adds to the file at most. */
  record(row: unknown, change: Change, bytes = 0): void {
    this.forget(this.leisurely, row)
    this.forget(this.changes, row)
    this.changes.set(row, { change, bytes })
    this.count(bytes + CHANGE_BYTES, bytes)
    this.commitLater()
  }

  /** The change is left out of the commits that others ask for, so a row is written once a second at most. */
  recordAtLeisure(row: unknown, change: Change, bytes: number): void {
    if (this.changes.has(row)) {
      this.record(row, change, bytes)
      return
    }
    this.disk.databaseBytes += bytes - (this.leisurely.get(row)?.bytes ?? 0)
    this.leisurely.set(row, { change, bytes })
    this.commitLater()
  }

  /** For bytes that a listener to `closing` will record. */
  count(memoryBytes: number, diskBytes: number): void {
    this.account.set((this.unsavedBytes += memoryBytes))
    this.disk.databaseBytes += diskBytes
  }

  /** Asks for a commit of the changes so far, and returns its number. */
  commitSoon(): number {
    this.wanted = this.next
    if (!this.running && !this.failure && !this.closed) this.soon ??= setImmediate(() => this.start())
    return this.wanted
  }

  /** Asks for a commit within a second. */
  commitLater(): void {
    if (this.closed) return
    this.later ??= setTimeout(() => {
      this.later = undefined
      this.leisureIsDue = true
      this.start()
    }, LEISURELY_COMMIT_MS)
  }

  /** Resolves when the next commit has succeeded or failed. */
  nextOutcome(): Promise<void> {
    return (this.outcome ??= new Promise((resolve) => {
      const settle = (): void => {
        this.off('saved', settle).off('failed', settle)
        this.outcome = undefined
        resolve()
      }
      this.on('saved', settle).on('failed', settle)
    }))
  }

  /** Resolves once that commit is on disk, or with the fault that keeps it from it. */
  async outcomeOf(commit: number): Promise<Error | undefined> {
    while (this.saved < commit && !this.failure) await this.nextOutcome()
    return this.saved < commit ? this.failure : undefined
  }

  /** Saves everything, and runs a task while the file is whole by itself and nothing is written to it. */
  async whileAtRest(task: () => Promise<void>): Promise<void> {
    this.waitingForRest++
    while (this.running) await this.running
    this.waitingForRest--
    if (this.closed) throw new Error('The broker is stopping.')
    this.leisureIsDue = true
    const work = this.commit().then(async () => {
      if (this.failure) throw this.failure
      await this.writer.checkpoint()
      await task()
    })
    this.follow(work.catch(() => undefined))
    await work
  }

  /** Throws if something could not be saved. */
  async close(): Promise<void> {
    this.closed = true
    clearImmediate(this.soon)
    clearTimeout(this.later)
    while (this.running) await this.running
    this.leisureIsDue = true
    await this.commit()
    await this.writer.close()
    if (this.failure) throw this.failure
  }

  private forget(entries: Map<unknown, Entry>, row: unknown): void {
    const known = entries.size > 0 ? entries.get(row) : undefined
    if (!known) return
    entries.delete(row)
    this.count(entries === this.changes ? -known.bytes - CHANGE_BYTES : 0, -known.bytes)
  }

  private start(): void {
    clearImmediate(this.soon)
    this.soon = undefined
    if (!this.running && this.waitingForRest === 0) this.follow(this.commit())
  }

  private follow(work: Promise<void>): void {
    this.running = work.then(() => {
      this.running = undefined
      if (this.closed) return
      if (this.failure || this.writer.isShrinking) this.commitLater()
      if (!this.failure && (this.wanted > this.saved || this.leisureIsDue)) this.start()
    })
  }

  /** Never rejects. */
  private async commit(): Promise<void> {
    const isLeisurely = this.leisureIsDue
    this.leisureIsDue = false
    if (isLeisurely) for (const [row, { change, bytes }] of this.leisurely) this.record(row, change, bytes)
    this.emit('closing', isLeisurely)
    const { changes, unsavedBytes, writer, disk } = this
    const { databaseBytes } = disk
    const commit = this.next++
    this.changes = new Map()
    try {
      writer.limitCache(disk.writeBytes)
      await writer.commit([...changes.values()].map(({ change }) => change))
      this.count(-unsavedBytes, writer.usedBytes() - databaseBytes)
      this.saved = commit
      this.failure = undefined
      this.emit('saved')
      await writer.tidy(disk.writeBytes, isLeisurely && !this.closed)
    } catch (error) {
      if (this.saved < commit) this.putBack(changes)
      this.failure = toError(error)
      this.emit('failed', this.failure)
    }
  }

  private putBack(failed: Map<unknown, Entry>): void {
    const newer = this.changes
    this.changes = failed
    for (const [row, entry] of newer) {
      this.forget(failed, row)
      failed.set(row, entry)
    }
  }
}
