// What the owner of a database says about its tables, and the little of SQLite's header that is read without it.
import type { Database } from 'node-sqlite3-wasm'

/** SQLite's default, which none of our files changes. */
export const PAGE_BYTES = 4096
const HEADER_MAGIC = 'SQLite format 3\0'
const HEADER_BYTES = 100
const USER_VERSION_AT = 60

export interface DatabaseFormat {
  /** From 1 up. */
  version: number
  /** The SQL that creates the tables of a new file. Salvage tells them apart by their number of columns. */
  schema: string
  /** By table, an SQL condition that is false for a row which cannot be read back. As in CHECK, NULL passes. */
  validRow?: Record<string, string>
  /** A new file can give its free pages back, by `PRAGMA incremental_vacuum`. */
  shrinks?: true
  /** A file in one of these is opened as it is, for the caller to migrate. */
  older?: DatabaseFormat[]
}

/** The latest first. */
export function knownFormats(format: DatabaseFormat): DatabaseFormat[] {
  return [format, ...(format.older ?? [])]
}

/** Undefined if these are not the first bytes of a database. */
export function versionInHeader(start: Buffer): number | undefined {
  const isDatabase = start.length >= HEADER_BYTES && start.toString('latin1', 0, 16) === HEADER_MAGIC
  return isDatabase ? start.readInt32BE(USER_VERSION_AT) : undefined
}

export function createTables(database: Database, format: DatabaseFormat): void {
  if (format.shrinks) database.exec('PRAGMA auto_vacuum = INCREMENTAL')
  database.exec(`BEGIN; ${format.schema}; PRAGMA user_version = ${format.version}; COMMIT`)
}
