import type { Database } from '../../../../storage/database'

/** Reads a query's rows one by one, so that a large table never is in memory as a whole. */
export function* rowsOf<Row>(database: Database, sql: string, values?: (string | number)[]): Generator<Row> {
  const statement = database.prepare(sql)
  try {
    yield* statement.iterate(values) as Iterable<Row>
  } finally {
    statement.finalize()
  }
}

/** [MQTT-1.5.4-3] The library drops a leading U+FEFF from what it reads as text, so text is read as bytes. */
export const asBytes = (column: string): string => `CAST(${column} AS BLOB) AS ${column}`

export const textOf = (bytes: Uint8Array): string => Buffer.from(bytes).toString()
