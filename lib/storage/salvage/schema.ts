// Where the trees of a damaged file start, and how their records go into the tables of a new one.
import type { Database } from 'node-sqlite3-wasm'
import type { Transactions } from '../transactions'
import type { Value } from './tree-page'
import type { Btree, TreeReader } from './trees'

const SCHEMA_TREE = { root: 1, hasRowids: true, columnCount: 5 }

export interface SchemaTree extends Btree {
  table: string
  /** For an index: it has an entry for every row of its table. */
  countsRows: boolean
}

interface SchemaRow {
  type: 'table' | 'index'
  name: string
  tbl_name: string
  rootpage: number
}

const isText = (value: Value | undefined): value is { text: Buffer } =>
  typeof value === 'object' && value !== null && !Buffer.isBuffer(value)

function placeFor(value: Value): string {
  if (isText(value)) return 'CAST(? AS TEXT)'
  return typeof value === 'number' ? 'CAST(? AS REAL)' : '?'
}

function savedRoots(reader: TreeReader): Map<string, number> {
  const roots = new Map<string, number>()
  reader.walk({
    ...SCHEMA_TREE,
    take([, name, , root]) {
      if (isText(name) && typeof root === 'bigint') roots.set(name.text.toString(), Number(root))
    },
  })
  // The schema itself is not salvaged.
  reader.findings.clear()
  return roots
}

/** `columns` are in the order of a record. That holds NULL for the column that is the rowid, if one is. */
function inserter(sql: Transactions, table: string, columns: string[], rowidAt: number): Btree['take'] {
  const target = `"${table}" (${columns.map((name) => `"${name}"`).join()})`
  return (record, rowid) => {
    const values = rowid === undefined ? record : record.toSpliced(rowidAt, 1, BigInt(rowid))
    const places = values.map(placeFor)
    sql.run(
      `INSERT OR IGNORE INTO ${target} VALUES (${places.join()})`,
      values.map((value) => (isText(value) ? value.text : value)),
    )
  }
}

function shapeOf(database: Database, sql: Transactions, row: SchemaRow): Omit<SchemaTree, 'root' | 'table'> {
  const { type, name, tbl_name: table } = row
  // For a table this has rows only if it is one WITHOUT ROWID, which is stored as an index is.
  const indexed = database
    .all('SELECT name FROM pragma_index_xinfo(?)', name)
    .map((each) => each.name as string)
  if (type === 'index') {
    const isPartial = database.get('SELECT 1 FROM pragma_index_list(?) WHERE name = ? AND partial', [
      table,
      name,
    ])
    return { hasRowids: false, columnCount: indexed.length, countsRows: !isPartial }
  }
  if (indexed.length > 0) {
    const take = inserter(sql, table, indexed, NaN)
    return { hasRowids: false, columnCount: indexed.length, countsRows: false, take }
  }
  const info = database.all('SELECT name, type, pk FROM pragma_table_info(?)', name)
  const columns = info.map((column) => column.name as string)
  const keys = info.filter(({ pk }) => pk !== 0)
  const rowidAt = keys.length === 1 && keys[0]?.type === 'INTEGER' ? info.indexOf(keys[0]) : -1
  const take =
    rowidAt < 0
      ? inserter(sql, table, [...columns, 'rowid'], columns.length)
      : inserter(sql, table, columns, rowidAt)
  return { hasRowids: true, columnCount: columns.length, countsRows: false, take }
}

/** The trees of the new, empty `database`. Where the old schema is lost, they start where they do in any new file. */
export function treesOf(database: Database, sql: Transactions, reader: TreeReader): SchemaTree[] {
  const roots = savedRoots(reader)
  const rows = database.all('SELECT * FROM sqlite_schema WHERE rootpage > 0') as unknown as SchemaRow[]
  return rows
    .filter(({ tbl_name: table }) => !table.startsWith('sqlite_'))
    .map((row) => ({
      table: row.tbl_name,
      root: roots.get(row.name) ?? row.rootpage,
      ...shapeOf(database, sql, row),
    }))
}
