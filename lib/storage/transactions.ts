import type { Database, Statement } from 'node-sqlite3-wasm'
import { EventEmitter } from 'node:events'

const PROGRESS_EVERY_MS = 1_000

/** A commit blocks its whole process. A long one says every second that it is getting on. */
export const longCommits = new EventEmitter<{ progress: [] }>()

/** Runs statements on one database. Each is prepared once, and they are committed together or not at all. */
export class Transactions {
  private readonly statements = new Map<string, Statement>()
  private progressDueAt = Infinity

  constructor(private readonly database: Database) {}

  /** When this returns, everything that `work` ran is on disk. When it throws, nothing is. */
  commit(work: () => void): void {
    this.progressDueAt = performance.now() + PROGRESS_EVERY_MS
    try {
      this.run('BEGIN')
      work()
      this.run('COMMIT')
    } catch (error) {
      this.rollBack()
      throw error
    } finally {
      this.progressDueAt = Infinity
    }
  }

  /** Returns how many rows it changed. Text is cut at a NUL character, so bind anything that may hold one as bytes. */
  run(sql: string, values?: (string | number | bigint | Uint8Array | null)[]): number {
    const { changes } = this.prepared(sql).run(values)
    if (this.progressDueAt < Infinity && performance.now() >= this.progressDueAt) {
      this.progressDueAt = performance.now() + PROGRESS_EVERY_MS
      longCommits.emit('progress')
    }
    return changes
  }

  /** The result of a query that gives one number. */
  number(sql: string): number {
    return Number(Object.values(this.prepared(sql).all()[0] ?? {})[0])
  }

  /** After a statement has failed. */
  rollBack(): void {
    this.forgetStatements()
    if (this.database.inTransaction) this.database.exec('ROLLBACK')
  }

  /** Closes the database too, which stays locked for as long as it has a prepared statement. */
  close(): void {
    this.forgetStatements()
    this.database.close()
  }

  forgetStatements(): void {
    for (const statement of this.statements.values()) {
      try {
        statement.finalize()
      } catch {
        // A statement that has failed repeats its error here, and would do so on its next run.
      }
    }
    this.statements.clear()
  }

  private prepared(sql: string): Statement {
    let statement = this.statements.get(sql)
    if (!statement) this.statements.set(sql, (statement = this.database.prepare(sql)))
    return statement
  }
}
