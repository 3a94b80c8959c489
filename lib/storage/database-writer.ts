import { setImmediate as nextTurn } from 'node:timers/promises'
import { UnsafeCheckpoint, type BackgroundSync } from './background-sync'
import type { Database, Transactions } from './database'
import { PAGE_BYTES } from './format'

// A long commit lets the event loop turn this often.
const SLICE_MS = 5
const CACHE_PAGES = { least: 32, most: 500 }
const NEVER_SPILL = 2 ** 31 - 1
const MIN_FREE_PAGES = 64
const MAX_PAGES_PER_SHRINK = 4096

/** Writes rows. One that is an iterator does its work in steps. It may be run again if its commit fails. */
export type Change = (sql: Transactions) => unknown

const isStepped = (result: unknown): result is Iterable<unknown> =>
  typeof result === 'object' && result !== null && Symbol.iterator in result

/** Writes to the database without holding up the event loop, and keeps its files small. One call at a time. */
export class DatabaseWriter {
  /** There are free pages left to give back. */
  isShrinking = false
  private cachePages = CACHE_PAGES.most
  /** It stays true after a failed sync, whose changes may find nothing left to write when they are run again. */
  private needsSync = false
  private fault: UnsafeCheckpoint | undefined

  constructor(
    private readonly database: Database,
    private readonly sql: Transactions,
    private readonly syncs: BackgroundSync,
  ) {}

  usedBytes(): number {
    return (this.pragma('page_count') - this.pragma('freelist_count')) * PAGE_BYTES
  }

  /** What a commit holds in the cache cannot be seen in the log's size, so a small log needs a small cache. */
  limitCache(bytes: number): void {
    const pages = Math.max(CACHE_PAGES.least, Math.min(CACHE_PAGES.most, Math.floor(bytes / PAGE_BYTES)))
    if (pages !== this.cachePages) this.database.exec(`PRAGMA cache_size = ${pages}`)
    this.cachePages = pages
  }

  /** Resolves once the changes are on disk. */
  async commit(changes: Change[]): Promise<void> {
    if (this.fault) throw this.fault
    if (changes.length === 0) return
    const writtenBefore = this.rowsWritten()
    try {
      await this.write(changes)
    } catch (error) {
      this.sql.rollBack()
      // On a full disk, the room that the log takes up may be all that is needed.
      await this.tidy(0, false)
      throw error
    }
    if (this.rowsWritten() > writtenBefore) this.needsSync = true
    if (this.needsSync) await this.syncs.sync()
    this.needsSync = false
  }

  /** Empties a long log, and gives free pages back. A full disk only puts that off. */
  async tidy(maxLogBytes: number, mayShrink: boolean): Promise<void> {
    try {
      const hasShrunk = mayShrink && (await this.shrink(maxLogBytes))
      if (hasShrunk || (await this.syncs.logBytes()) > maxLogBytes) await this.checkpoint()
    } catch (error) {
      if (error instanceof UnsafeCheckpoint) throw error
    }
  }

  async checkpoint(): Promise<void> {
    await this.syncs.checkpoint().catch((error: unknown) => {
      if (error instanceof UnsafeCheckpoint) this.fault = error
      throw error
    })
  }

  async close(): Promise<void> {
    await this.syncs.stop()
    // Closing would delete the log, which is the only good copy after a failed checkpoint.
    if (!this.fault) this.sql.close()
  }

  private rowsWritten(): number {
    return this.sql.number('SELECT total_changes()')
  }

  private pragma(name: string): number {
    return this.sql.number(`PRAGMA ${name}`)
  }

  private async write(changes: Change[]): Promise<void> {
    let sliceEndsAt = performance.now() + SLICE_MS
    this.sql.run('BEGIN')
    for (const steps = this.stepsOf(changes); !steps.next().done;) {
      if (performance.now() < sliceEndsAt) continue
      await this.pause()
      sliceEndsAt = performance.now() + SLICE_MS
    }
    this.sql.run('COMMIT')
  }

  /** A read may write changed pages out to make room in the cache. On a full disk, it and the commit would fail. */
  private async pause(): Promise<void> {
    this.database.exec(`PRAGMA cache_spill = ${NEVER_SPILL}`)
    await nextTurn()
    this.database.exec('PRAGMA cache_spill = 1')
  }

  private *stepsOf(changes: Change[]): Generator {
    for (const change of changes) {
      const result = change(this.sql)
      if (isStepped(result)) yield* result
      yield
    }
  }

  /** A file that is mostly in use keeps its free pages, which it is about to need again. */
  private async shrink(maxLogBytes: number): Promise<boolean> {
    const freePages = this.pragma('freelist_count')
    const isWasteful = freePages > Math.max(MIN_FREE_PAGES, this.pragma('page_count') / 4)
    if (!isWasteful && !this.isShrinking) return false
    const pages = Math.min(MAX_PAGES_PER_SHRINK, Math.ceil(maxLogBytes / PAGE_BYTES) * 4)
    this.isShrinking = false
    this.database.exec(`PRAGMA incremental_vacuum(${pages})`)
    await this.syncs.sync()
    this.isShrinking = freePages > pages
    return true
  }
}
