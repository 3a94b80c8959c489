// A database on disk is its file, its write-ahead log (WAL) and two signs that a process has it open.
import type { Database } from 'node-sqlite3-wasm'
import { constants, copyFileSync, existsSync, rmSync, statSync } from 'node:fs'
import { rm, writeFile } from 'node:fs/promises'
import { createTables, type DatabaseFormat } from './format'
import { syncFile } from './private-file'

export const walOf = (file: string): string => `${file}-wal`
/** The library's lock is a folder, which a crash leaves behind. */
const lockOf = (file: string): string => `${file}.lock`
/** Made after the WAL and removed before it, so it is found alone only if the WAL has been lost. */
const inUseMarkOf = (file: string): string => `${file}.in-use`

export function sizeOf(file: string): number | undefined {
  return statSync(file, { throwIfNoEntry: false })?.size
}

export function wasLeftOpen(file: string): boolean {
  return existsSync(inUseMarkOf(file))
}

/** Until it is closed. */
export async function markInUse(database: Database, file: string): Promise<void> {
  const mark = inUseMarkOf(file)
  // A disk with no room for the mark must not keep the data from being read.
  await writeFile(mark, '', { mode: 0o600 }).catch(() => undefined)
  const close = database.close.bind(database)
  database.close = () => {
    try {
      rmSync(mark, { force: true })
    } finally {
      close()
    }
  }
}

export async function connect(file: string, options: { readOnly?: boolean } = {}): Promise<Database> {
  await rm(lockOf(file), { recursive: true, force: true })
  // Loaded only now, because it adds about 20 MB to a process.
  const { default: sqlite } = await import('node-sqlite3-wasm')
  const database = new sqlite.Database(file, options)
  // This build of SQLite has no shared memory, so its WAL needs the exclusive lock.
  database.exec('PRAGMA locking_mode = EXCLUSIVE')
  return database
}

/** Writes a whole database under a name that nothing reads, for the caller to rename. A failure leaves none. */
export async function writeDraft<Result>(
  draft: string,
  format: DatabaseFormat,
  fill: (database: Database) => Result | Promise<Result>,
): Promise<Result> {
  const discard = (): Promise<unknown> =>
    Promise.all([draft, walOf(draft)].map((file) => rm(file, { force: true })))
  await discard()
  try {
    await writeFile(draft, '', { mode: 0o600 })
    const database = await connect(draft)
    let result: Result
    try {
      database.exec('PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY; PRAGMA foreign_keys = OFF')
      createTables(database, format)
      result = await fill(database)
      database.exec('PRAGMA journal_mode = WAL')
    } finally {
      database.close()
    }
    await syncFile(draft)
    return result
  } catch (error) {
    await discard()
    throw error
  }
}

/**
 * Copies a database that is closed, or open in this thread. It blocks, which is what keeps the file and its WAL
 * in step.
 */
export function copyDatabase(file: string, target: string): void {
  copyFileSync(file, target, constants.COPYFILE_FICLONE)
  if (sizeOf(walOf(file))) copyFileSync(walOf(file), walOf(target), constants.COPYFILE_FICLONE)
}
