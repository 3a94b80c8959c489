import { copyFile } from 'node:fs/promises'
import path from 'node:path'
import { toError } from '../../../base/errors'
import { BackgroundSync } from '../../../storage/background-sync'
import { openDatabase, Transactions, type Database, type OpenedDatabase } from '../../../storage/database'
import { DiskBudget } from '../limits/disk-budget'
import type { MemoryBudget } from '../limits/memory-budget'
import { Clock, type ClockReading } from './clock'
import { DATABASE_FILE, FORMAT, messageOf, type MessageColumns } from './database/format'
import { Journal } from './database/journal'
import { asBytes, rowsOf } from './database/rows'
import { DatabaseWriter } from '../../../storage/database-writer'
import { LogDeletions } from './log-deletions'
import { deleteExpired } from './log-upkeep'
import { MessageLog } from './message-log'
import type { StoredMessage } from './stored-message'

const CLOCK_JUMP_MS = 5_000
const CLOCK_SAVED_EVERY_MS = 60_000
const MEASURE_EVERY_MS = 5_000

/** Opens embedded.db in a folder that the caller has locked, and brings it to the present format. */
export async function openEmbeddedDatabase(folder: string): Promise<OpenedDatabase> {
  const file = path.join(folder, DATABASE_FILE)
  const opened = await openDatabase(file, FORMAT)
  if (opened.version === FORMAT.version) return opened
  const { migrate } = await import('./database/migrate.js')
  await migrate(file, opened.database).catch((cause: unknown) => {
    // The next attempt finds the salvaged file whole, so this is the only chance to tell of the loss.
    throw opened.warning ? new Error(`${toError(cause).message} ${opened.warning}`, { cause }) : cause
  })
  return { ...(await openDatabase(file, FORMAT)), warning: opened.warning }
}

export function readClock(database: Database): ClockReading | undefined {
  const [row] = rowsOf<{ reading: string }>(database, 'SELECT reading FROM clock')
  const reading = row && (JSON.parse(row.reading) as ClockReading)
  return reading && Number.isFinite(reading.time + reading.systemTime) ? reading : undefined
}

export function* readRetained(database: Database): Generator<StoredMessage> {
  const query = `SELECT ${asBytes('topic')}, flags, expires_at, body FROM retained`
  for (const row of rowsOf<MessageColumns & { topic: Uint8Array }>(database, query)) {
    yield messageOf(row, row.topic)
  }
}

/** What is saved of itself only when a commit starts, because it changes with every message. */
export interface Progressing {
  /** Nothing is in flight, so it is cheap to save. */
  readonly isSettled: boolean
  recordProgress(): void
}

/** The open embedded.db, and the parts that keep it up to date. */
export class Disk {
  readonly budget: DiskBudget
  readonly journal: Journal
  readonly log: MessageLog
  readonly clock: Clock
  private readonly deletions: LogDeletions
  private readonly urgent = new Set<Progressing>()
  private readonly leisurely = new Set<Progressing>()
  private savedClock: ClockReading
  private measuredAt = 0

  private constructor(
    private readonly file: string,
    readonly database: Database,
    syncs: BackgroundSync,
    maxDiskBytes: number | null,
    private readonly memory: MemoryBudget,
  ) {
    this.budget = new DiskBudget(file, maxDiskBytes)
    this.journal = new Journal(
      new DatabaseWriter(database, new Transactions(database), syncs),
      this.budget,
      memory,
    )
    this.deletions = new LogDeletions(this.journal, this.budget)
    this.log = new MessageLog(database, this.journal, this.deletions, memory)
    this.clock = new Clock(readClock(database))
    this.savedClock = this.recordClock()
    this.journal.on('closing', (isLeisurely) => this.completeCommit(isLeisurely))
  }

  static async open(
    folder: string,
    database: Database,
    maxDiskBytes: number | null,
    memory: MemoryBudget,
  ): Promise<Disk> {
    const file = path.join(folder, DATABASE_FILE)
    const disk = new Disk(file, database, await BackgroundSync.start(database, file), maxDiskBytes, memory)
    await disk.budget.measure()
    return disk
  }

  /** Within a second. */
  saveLater(part: Progressing): void {
    if (this.leisurely.has(part)) return
    this.leisurely.add(part)
    this.journal.commitLater()
  }

  /** Returns the commit to wait for. */
  saveSoon(part: Progressing): number {
    this.urgent.add(part)
    return this.journal.commitSoon()
  }

  /** While this is true, whoever adds to the journal must wait. A disk that fails is waited for longer. */
  get isBehind(): boolean {
    const { unsavedBytes, failure } = this.journal
    return failure ? !this.memory.mayKeep(unsavedBytes, 0) : unsavedBytes > 2 * this.budget.writeBytes
  }

  async caughtUp(): Promise<void> {
    while (this.isBehind) {
      this.journal.commitSoon()
      await this.journal.nextOutcome()
    }
  }

  /** To be called about once a second. */
  upkeep(): void {
    const now = this.clock.now()
    deleteExpired(this, now)
    if (
      Math.abs(this.clock.toSystemTime(this.savedClock.time) - this.savedClock.systemTime) > CLOCK_JUMP_MS
    ) {
      this.savedClock = this.recordClock()
      this.journal.commitSoon()
    }
    if (now - this.measuredAt < MEASURE_EVERY_MS) return
    this.measuredAt = now
    void this.budget.measure()
  }

  copyTo(folder: string): Promise<void> {
    return this.journal.whileAtRest(() => copyFile(this.file, path.join(folder, DATABASE_FILE)))
  }

  /** Throws if something could not be saved. */
  close(): Promise<void> {
    this.recordClock()
    return this.journal.close()
  }

  private recordClock(): ClockReading {
    const reading = this.clock.read()
    const statement = 'REPLACE INTO clock (rowid, reading) VALUES (1, ?)'
    this.journal.record(this.clock, (sql) => sql.run(statement, [JSON.stringify(reading)]))
    return reading
  }

  private completeCommit(isLeisurely: boolean): void {
    this.log.recordNewMessages()
    // What is cheap goes with any commit, so that a crash repeats fewer messages.
    for (const part of this.leisurely)
      if (part.isSettled && this.leisurely.delete(part)) this.urgent.add(part)
    for (const part of isLeisurely ? new Set([...this.urgent, ...this.leisurely]) : this.urgent)
      part.recordProgress()
    this.urgent.clear()
    if (isLeisurely) this.completeLeisurelyCommit()
    this.deletions.recordSome()
  }

  private completeLeisurelyCommit(): void {
    this.leisurely.clear()
    this.log.recordDeletions()
    if (this.clock.now() - this.savedClock.time > CLOCK_SAVED_EVERY_MS) this.savedClock = this.recordClock()
  }
}
