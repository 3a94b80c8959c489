import type { Database, Statement } from 'node-sqlite3-wasm'
import { existsSync } from 'node:fs'
import { open, rm } from 'node:fs/promises'
import { messageOf, PermanentError } from '../base/errors'
import { connect, markInUse, sizeOf, walOf, wasLeftOpen, writeDraft } from './database-files'
import { knownFormats, PAGE_BYTES, versionInHeader, type DatabaseFormat } from './format'
import { damagedName, putInPlace } from './private-file'
import { renameWhenFree } from './rename'

export type { Database, DatabaseFormat, Statement }
export { longCommits, Transactions } from './transactions'

export interface OpenedDatabase {
  database: Database
  /** Of the format that the file has. */
  version: number
  /** Present if the file was damaged, or part of it missing. It says what was lost, and where the original is. */
  warning?: string | undefined
}

class Damage extends Error {}

/** Whether SQLite found the file's content wrong, as opposed to the disk being full or failing. */
export function isDamage(error: unknown): boolean {
  return error instanceof Damage || /malformed|not a database|unsupported file format/.test(messageOf(error))
}

const draftOf = (file: string): string => `${file}.draft`
/** A file of this name is whole, and only waits to take the place of the damaged one. */
const salvagedOf = (file: string): string => `${file}.salvaged`

function refuseNewer(file: string, found: number, format: DatabaseFormat): void {
  if (found <= format.version) return
  throw new PermanentError(
    `The file ${file} has format ${found}, and this version of the package reads only up to ${format.version}. ` +
      'It was left untouched. Update the package, or move the file away.',
  )
}

/** Finds the damage that SQLite would not report: it takes such a WAL for a stale one, and deletes it. */
async function checkFiles(file: string, format: DatabaseFormat): Promise<void> {
  const size = sizeOf(file)
  if (!size) throw new Damage(size === 0 ? 'it is empty' : 'only its write-ahead log is left')
  const start = Buffer.alloc(Math.min(size, PAGE_BYTES))
  const handle = await open(file, 'r+')
  await handle.read(start, 0, start.length, 0).finally(() => handle.close())
  const version = versionInHeader(start)
  if (version === undefined) throw new Damage('it does not start as a database does')
  refuseNewer(file, version, format)
  if (sizeOf(walOf(file))) {
    const { readWal } = await import('./salvage/wal.js')
    if (readWal(walOf(file)).isDamaged) throw new Damage('part of its write-ahead log is garbled')
  } else if (size % PAGE_BYTES !== 0) {
    throw new Damage('it is cut short')
  }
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

/** Returns the version. It only reads, because closing would otherwise fold the WAL into a damaged file. */
async function checkContent(file: string, format: DatabaseFormat): Promise<number> {
  const database = await connect(file, { readOnly: true })
  try {
    const version = Number(database.get('PRAGMA user_version')?.user_version)
    refuseNewer(file, version, format)
    // The quick check passes an index that disagrees with its table, which then fails a commit after every start.
    const verdict = database.get('PRAGMA integrity_check(1)')?.integrity_check
    if (verdict !== 'ok') throw new Damage('it failed the integrity check')
    const found = knownFormats(format).find((known) => known.version === version)
    if (!found) throw new Damage('its format version is unknown')
    checkRows(database, found)
    return version
  } finally {
    database.close()
  }
}

async function openChecked(file: string, format: DatabaseFormat): Promise<OpenedDatabase> {
  await checkFiles(file, format)
  const version = await checkContent(file, format)
  const database = await connect(file)
  try {
    database.exec('PRAGMA synchronous = FULL; PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 8388608')
    await markInUse(database, file)
    return { database, version }
  } catch (error) {
    database.close()
    throw error
  }
}

/** Returns the original's new path. After a crash on the way, it carries on where it was. */
async function replaceBySalvaged(file: string): Promise<string> {
  const keptAs = damagedName(file)
  const hasWal = Boolean(sizeOf(walOf(file)))
  const hasFile = existsSync(file)
  if (hasWal) await renameWhenFree(walOf(file), walOf(keptAs))
  if (hasFile) await renameWhenFree(file, keptAs)
  await rm(walOf(file), { force: true })
  await putInPlace(salvagedOf(file), file)
  return hasFile ? keptAs : walOf(keptAs)
}

async function openSalvaged(file: string, format: DatabaseFormat, damage: unknown): Promise<OpenedDatabase> {
  const { salvage } = await import('./salvage/salvage.js')
  const outcome = await salvage(file, format, draftOf(file))
  await putInPlace(draftOf(file), salvagedOf(file))
  const keptAs = await replaceBySalvaged(file)
  return {
    ...(await openChecked(file, format)),
    warning: `The database ${file} is damaged (${messageOf(damage)}). It is kept as ${keptAs}, and ${outcome}`,
  }
}

/** Sees to it that there is something to open. Returns a warning if there should have been more. */
async function provideFile(file: string, format: DatabaseFormat): Promise<string | undefined> {
  if (existsSync(salvagedOf(file))) {
    await replaceBySalvaged(file)
    return `The database ${file} was damaged, and only what could be read from it is in use. The original is beside it, with "damaged" in its name.`
  }
  const walBytes = sizeOf(walOf(file))
  if (!existsSync(file) && !walBytes) {
    // By way of a draft, so that an empty file always means a loss.
    await writeDraft(draftOf(file), format, () => undefined)
    await putInPlace(draftOf(file), file)
    return wasLeftOpen(file) ? `The database ${file} is missing, so all that it held is lost.` : undefined
  }
  if (walBytes !== undefined || !wasLeftOpen(file)) return undefined
  return `The database ${file} was not closed, and its write-ahead log ${walOf(file)} is missing. The latest changes were in that, and are lost.`
}

/**
 * Opens or creates an owner-only SQLite file in which a commit survives a crash or a power cut. A damaged one is
 * replaced by what can be read from it. Its folder must exist, and the caller must make sure that nobody else has
 * the file open (see `lockFolder`).
 */
export async function openDatabase(file: string, format: DatabaseFormat): Promise<OpenedDatabase> {
  try {
    const missing = await provideFile(file, format)
    const opened = await openChecked(file, format).catch((error: unknown) => {
      if (!isDamage(error)) throw error
      return openSalvaged(file, format, error)
    })
    return { ...opened, warning: [opened.warning, missing].filter(Boolean).join(' ') || undefined }
  } catch (cause) {
    if (cause instanceof PermanentError) throw cause
    throw new Error(
      `Cannot open the database ${file} (${messageOf(cause)}). Check that the disk has room and that this user may write to it.`,
      { cause },
    )
  }
}
