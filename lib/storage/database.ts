import type { Database, Statement } from 'node-sqlite3-wasm'
import { EventEmitter } from 'node:events'
import { open, rm } from 'node:fs/promises'
import { codeOf, messageOf, PermanentError } from '../base/errors'
import { setAside } from './private-file'
import { renameWhenFree } from './rename'

export type { Database, Statement }

const HEADER_MAGIC = 'SQLite format 3\0'
const HEADER_BYTES = 100
const USER_VERSION_OFFSET = 60
const PROGRESS_EVERY_MS = 1_000

export interface DatabaseFormat {
  /** From 1 up. */
  version: number
  /** The SQL that creates the tables of a new file. */
  schema: string
  /** By table, an SQL condition that is false for a row which cannot be read back. As in CHECK, NULL passes. */
  validRow?: Record<string, string>
  /** A new file can give its free pages back, by `PRAGMA incremental_vacuum`. */
  shrinks?: true
  /** A file in one of these is opened as it is, for the caller to migrate. */
  older?: DatabaseFormat[]
}

export interface OpenedDatabase {
  database: Database
  /** Of the format that the file has. */
  version: number
  /** Present if the file was damaged and an empty one took its place. It says where the old one is now. */
  warning?: string
}

class Damage extends Error {}

/** Whether SQLite found the file's content wrong, as opposed to the disk being full or failing. */
export function isDamage(error: unknown): boolean {
  return error instanceof Damage || /malformed|not a database|unsupported file format/.test(messageOf(error))
}

function refuseNewer(file: string, found: number, format: DatabaseFormat): void {
  if (found <= format.version) return
  throw new PermanentError(
    `The file ${file} has format ${found}, and this version of the package reads only up to ${format.version}. ` +
      'It was left untouched. Update the package, or move the file away.',
  )
}

/** Reads the header without SQLite, which may write to a file that it opens. Creates a missing file. */
async function checkHeader(file: string, format: DatabaseFormat): Promise<void> {
  const handle = await open(file, 'a+', 0o600)
  const { buffer, bytesRead } = await handle
    .read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0)
    .finally(() => handle.close())
  if (bytesRead === 0) return
  if (bytesRead < HEADER_BYTES || !buffer.toString('latin1').startsWith(HEADER_MAGIC)) {
    throw new Damage('it is not a database')
  }
  refuseNewer(file, buffer.readInt32BE(USER_VERSION_OFFSET), format)
}

function checkRows(database: Database, { validRow = {} }: DatabaseFormat): void {
  try {
    for (const [table, condition] of Object.entries(validRow)) {
      if (database.get(`SELECT 1 FROM ${table} WHERE NOT (${condition})`))
        throw new Damage('a row is not valid')
    }
  } catch (error) {
    throw /no such (table|column)/.test(messageOf(error)) ? new Damage(messageOf(error)) : error
  }
}

function prepare(database: Database, file: string, format: DatabaseFormat): number {
  // This build of SQLite has no shared memory, so its write-ahead log needs the exclusive lock.
  database.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL')
  const version = Number(database.get('PRAGMA user_version')?.user_version)
  refuseNewer(file, version, format)
  // The quick check passes an index that disagrees with its table, which then fails a commit after every start.
  const verdict = database.get('PRAGMA integrity_check(1)')?.integrity_check
  if (verdict !== 'ok') throw new Damage('it failed the integrity check')
  if (version === 0 && database.get('SELECT 1 FROM sqlite_schema'))
    throw new Damage('it has no format version')
  const found = [format, ...(format.older ?? [])].find((known) => known.version === version)
  if (found) checkRows(database, found)
  else if (version !== 0) throw new Damage('its format version is unknown')
  else if (format.shrinks) database.exec('PRAGMA auto_vacuum = INCREMENTAL')
  database.exec('PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 8388608')
  if (found) return version
  database.exec(`BEGIN; ${format.schema}; PRAGMA user_version = ${format.version}; COMMIT`)
  // Brings the version into the file's header.
  database.exec('PRAGMA wal_checkpoint')
  return format.version
}

async function openChecked(file: string, format: DatabaseFormat): Promise<OpenedDatabase> {
  await checkHeader(file, format)
  // The library's lock is a folder, which a crash leaves behind.
  await rm(`${file}.lock`, { recursive: true, force: true })
  // Loaded only now, because it adds about 20 MB to a process.
  const { default: sqlite } = await import('node-sqlite3-wasm')
  const database = new sqlite.Database(file)
  try {
    return { database, version: prepare(database, file, format) }
  } catch (error) {
    database.close()
    throw error
  }
}

async function replaceDamaged(
  file: string,
  format: DatabaseFormat,
  damage: unknown,
): Promise<OpenedDatabase> {
  const keptAs = await setAside(file)
  await renameWhenFree(`${file}-wal`, `${keptAs}-wal`).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error
  })
  return {
    ...(await openChecked(file, format)),
    warning: `The database ${file} is damaged (${messageOf(damage)}). It is kept as ${keptAs}, and an empty one took its place.`,
  }
}

/**
 * Opens or creates an owner-only SQLite file in which a commit survives a crash or a power cut. Its folder
 * must exist, and the caller must make sure that nobody else has the file open (see `lockFolder`).
 */
export async function openDatabase(file: string, format: DatabaseFormat): Promise<OpenedDatabase> {
  try {
    return await openChecked(file, format).catch((error: unknown) => {
      if (!isDamage(error)) throw error
      return replaceDamaged(file, format, error)
    })
  } catch (cause) {
    if (cause instanceof PermanentError) throw cause
    throw new Error(
      `Cannot open the database ${file} (${messageOf(cause)}). Check that the disk has room and that this user may write to it.`,
      { cause },
    )
  }
}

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
      this.forgetStatements()
      if (this.database.inTransaction) this.database.exec('ROLLBACK')
      throw error
    } finally {
      this.progressDueAt = Infinity
    }
  }

  /** Text is cut at a NUL character, so bind anything that may hold one as bytes. */
  run(sql: string, values?: (string | number | Uint8Array | null)[]): void {
    let statement = this.statements.get(sql)
    if (!statement) this.statements.set(sql, (statement = this.database.prepare(sql)))
    statement.run(values)
    if (performance.now() < this.progressDueAt) return
    this.progressDueAt = performance.now() + PROGRESS_EVERY_MS
    longCommits.emit('progress')
  }

  /** Closes the database too, which stays locked for as long as it has a prepared statement. */
  close(): void {
    this.forgetStatements()
    this.database.close()
  }

  private forgetStatements(): void {
    for (const statement of this.statements.values()) {
      try {
        statement.finalize()
      } catch {
        // A statement that has failed repeats its error here, and would do so on its next run.
      }
    }
    this.statements.clear()
  }
}
