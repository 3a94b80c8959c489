import type { Transactions } from '../../../storage/database'
import { PAGE_BYTES } from '../../../storage/format'
import type { DiskBudget } from '../limits/disk-budget'
import type { Journal } from './database/journal'

const MAX_ROWS_PER_STEP = 500
const DELETE = `DELETE FROM messages WHERE id IN (SELECT id FROM messages
  WHERE audience = ? AND id <= ? AND id NOT IN (SELECT value FROM json_each(?)) LIMIT ?)`

interface Deletion {
  upTo: number
  spared: number[]
}

/**
 * Deletes the messages that nobody needs, over as many commits as it takes. Deleting a row writes its page to the
 * write-ahead log, so one commit would need as much room again as a backlog has, and fail for ever without it.
 */
export class LogDeletions {
  /** By audience. */
  private readonly pending = new Map<number, Deletion>()
  private readonly finished = new Map<number, Deletion>()

  constructor(
    private readonly journal: Journal,
    private readonly budget: DiskBudget,
  ) {
    journal.on('saved', () => {
      const { pending, finished } = this
      for (const [id, deletion] of finished) if (pending.get(id) === deletion) pending.delete(id)
      finished.clear()
      if (pending.size > 0) journal.commitSoon()
    })
  }

  /** The progress that makes these messages needless must be in the next commit, or an earlier one. */
  add(audienceId: number, upTo: number, spared: number[]): void {
    this.pending.set(audienceId, { upTo, spared })
  }

  /** A commit may delete as much as it adds, so that deleting keeps up. After a failure, it asks for little room. */
  recordSome(): void {
    if (this.pending.size === 0) return
    const { failure, unsavedBytes } = this.journal
    const roomBytes = failure ? 0 : Math.max(this.budget.writeBytes, unsavedBytes)
    this.journal.record(this, (sql) => this.steps(sql, roomBytes))
  }

  private *steps(sql: Transactions, roomBytes: number): Generator {
    const { budget, finished } = this
    const rowsPerStep = Math.min(MAX_ROWS_PER_STEP, Math.ceil(budget.writeBytes / PAGE_BYTES))
    const maxLogBytes = budget.logBytes() + roomBytes
    finished.clear()
    for (const [id, deletion] of this.pending) {
      const values = [id, deletion.upTo, JSON.stringify(deletion.spared), rowsPerStep]
      while (!finished.has(id)) {
        if (sql.run(DELETE, values) < rowsPerStep) finished.set(id, deletion)
        if (budget.logBytes() > maxLogBytes) return
        yield
      }
    }
  }
}
