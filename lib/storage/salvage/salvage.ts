// Copies every row that can still be read from a damaged database into a new one. SQLite gives up on a table at
// its first bad page, and this build lacks its recovery extension, so the pages are read here.
import type { Database } from 'node-sqlite3-wasm'
import { writeDraft } from '../database-files'
import { knownFormats, PAGE_BYTES, type DatabaseFormat } from '../format'
import { Transactions } from '../transactions'
import { Pages } from './pages'
import { treesOf } from './schema'
import { lostBranches, TreeReader, type FoundPages } from './trees'

interface TableOutcome {
  table: string
  saved: number
  hasRowids: boolean
  found: FoundPages
  /** How many rows it had, if a whole index tells. */
  indexed: number | undefined
}

interface SalvageResult {
  tables: TableOutcome[]
  saved: number
  unreadablePages: number
  /** Every unreadable page is one that a tree points to, so none has been lost below another. */
  isAccountedFor: boolean
  mayHoldDeleted: boolean
}

function copyRows(pages: Pages, database: Database, format: DatabaseFormat): SalvageResult {
  const reader = new TreeReader(pages)
  const spare = pages.spare(format.shrinks === true)
  const sql = new Transactions(database)
  const trees = treesOf(database, sql, reader)
  sql.commit(() => {
    for (const tree of trees) reader.walk(tree)
    reader.gatherDetached(spare)
    for (const [table, condition] of Object.entries(format.validRow ?? {})) {
      sql.run(`DELETE FROM ${table} WHERE NOT (${condition})`)
    }
  })
  sql.forgetStatements()
  const read = trees.flatMap((tree) => {
    const found = reader.findings.get(tree)
    return found ? [{ ...tree, found }] : []
  })
  const wholeIndexes = read.filter(
    ({ countsRows, found }) => countsRows && found.gaps.length + found.badRows === 0 && !pages.wal.isDamaged,
  )
  const tables = read
    .filter(({ take }) => take)
    .map(({ table, hasRowids, found }) => ({
      table,
      hasRowids,
      found,
      saved: Number(database.get(`SELECT count(*) AS count FROM "${table}"`)?.count),
      indexed: wholeIndexes.find((index) => index.table === table)?.found.rows,
    }))
  const understood = new Set([1, ...reader.understood, ...spare.numbers])
  const unreadablePages = Math.max(0, pages.count - understood.size)
  return {
    tables,
    saved: tables.reduce((sum, { saved }) => sum + saved, 0),
    unreadablePages,
    isAccountedFor: unreadablePages <= read.reduce((sum, { found }) => sum + found.gaps.length, 0),
    mayHoldDeleted: !spare.isComplete && tables.some(({ found }) => found.detachedRows > 0),
  }
}

/** How many of a table's rows are lost, in words. Undefined if none is. */
function lossOf(
  { saved, hasRowids, found, indexed }: TableOutcome,
  isAccountedFor: boolean,
): string | undefined {
  if (indexed !== undefined) return indexed > saved ? String(indexed - saved) : undefined
  const branches = lostBranches(found).length
  // Without rowids, an interior page holds rows of its own.
  if (branches > 0 && !(isAccountedFor && hasRowids && found.detachedRows > 0)) return 'an unknown number'
  const counted = Math.max(0, found.rows + found.badRows - saved)
  const leaves = found.gaps.length - branches
  if (leaves === 0) return counted > 0 ? String(counted) : undefined
  return `about ${counted + Math.ceil((leaves * (found.rows - found.detachedRows)) / found.leaves)}`
}

function describe(pages: Pages, { tables, saved, unreadablePages, ...outcome }: SalvageResult): string {
  if (saved === 0 && unreadablePages >= pages.count - 1) {
    return 'nothing could be read from it. All that it held is lost.'
  }
  const kibibytes = (count: number): number => (count * PAGE_BYTES) / 1024
  const losses = tables.flatMap((each) => {
    const loss = lossOf(each, outcome.isAccountedFor)
    return loss === undefined ? [] : [`${loss} of "${each.table}"`]
  })
  return [
    `${saved} rows were salvaged from it.`,
    unreadablePages > 0 &&
      `${kibibytes(unreadablePages)} of its ${kibibytes(pages.count)} KiB were unreadable.`,
    losses.length > 0 && `Rows lost: ${losses.join('; ')}.`,
    pages.wal.isDamaged && 'The changes in the garbled part of the log may be lost.',
    losses.length === 0 && !pages.wal.isDamaged && 'No row was lost.',
    outcome.mayHoldDeleted && 'Some that had been deleted may be back.',
  ]
    .filter(Boolean)
    .join(' ')
}

/** Writes `draft`, and changes no other file. Returns what was saved and lost, worded to follow "and". */
export async function salvage(file: string, latest: DatabaseFormat, draft: string): Promise<string> {
  const pages = new Pages(file)
  const copyAs = (format: DatabaseFormat): Promise<SalvageResult> =>
    writeDraft(draft, format, (database) => copyRows(pages, database, format))
  try {
    const formats = knownFormats(latest)
    const named = formats.find(({ version }) => version === pages.version)
    // Without a header, the format is the one in which most rows make sense.
    let best = { format: named ?? latest, saved: 0 }
    for (const format of named || formats.length === 1 ? [] : formats) {
      const { saved } = await copyAs(format)
      if (saved > best.saved) best = { format, saved }
    }
    return describe(pages, await copyAs(best.format))
  } finally {
    pages.close()
  }
}
