// Reads the database back, which happens only at a start.
import type { QoS } from '../../../mqtt/message'
import type { Database } from '../../../storage/database'
import type { StoredMessage } from './stored-message'
import { Delivery } from './queue'
import type { Sessions } from './sessions'
import { FLAGS, type Tables } from './tables'

interface MessageRow {
  topic: Uint8Array
  payload: Uint8Array
}

interface Rows {
  retained: MessageRow & { qos: QoS }
  sessions: { key: string; username: Uint8Array | null }
  subscriptions: { session: string; filter: Uint8Array; qos: QoS; no_local: number; keep_retain: number }
  receipts: { session: string; packet_id: number }
  deliveries: MessageRow & { id: number; session: string; flags: number; packet_id: number | null }
}

const COLUMNS: { [Table in keyof Rows]: (keyof Rows[Table] & string)[] } = {
  retained: ['topic', 'payload', 'qos'],
  sessions: ['key', 'username'],
  subscriptions: ['session', 'filter', 'qos', 'no_local', 'keep_retain'],
  receipts: ['session', 'packet_id'],
  deliveries: ['id', 'session', 'topic', 'payload', 'flags', 'packet_id'],
}

// [MQTT-1.5.3-3] The library drops a leading U+FEFF from what it reads as text.
const READ_AS_BYTES = ['topic', 'filter', 'username']

/** In the order of the table's key. */
function readRows<Table extends keyof Rows>(
  database: Database,
  table: Table,
  take: (row: Rows[Table]) => void,
): void {
  const columns = COLUMNS[table].map(
    (name) => `${READ_AS_BYTES.includes(name) ? `CAST(${name} AS BLOB)` : name} AS ${name}`,
  )
  const statement = database.prepare(`SELECT ${columns.join()} FROM ${table}`)
  try {
    for (const row of statement.iterate()) take(row as unknown as Rows[Table])
  } finally {
    statement.finalize()
  }
}

function decode(bytes: Uint8Array, encoding: BufferEncoding = 'utf8'): string {
  return Buffer.from(bytes).toString(encoding)
}

function parcelOf({ topic, payload }: MessageRow, qos: QoS): StoredMessage {
  return { topic: decode(topic), bytes: decode(payload, 'latin1'), qos }
}

export function readRetained(database: Database, take: (stored: StoredMessage) => void): void {
  readRows(database, 'retained', (row) => take(parcelOf(row, row.qos)))
}

export function restoreSessions(database: Database, sessions: Sessions, tables: Tables): void {
  readRows(database, 'sessions', ({ key, username }) => {
    sessions.add(key, true).username = username ? decode(username) : undefined
  })
  readRows(database, 'subscriptions', ({ session: key, filter, qos, no_local, keep_retain }) => {
    const session = sessions.get(key)
    if (session)
      sessions.restoreSubscription(session, decode(filter), {
        qos,
        nl: no_local === 1,
        rap: keep_retain === 1,
      })
  })
  readRows(database, 'receipts', (row) => sessions.get(row.session)?.restoreReceipt(row.packet_id))
  let stored: StoredMessage | undefined
  readRows(database, 'deliveries', (row) => {
    const { id, flags, packet_id } = row
    const qos = (flags & FLAGS.qos) as QoS
    const read = parcelOf(row, qos)
    // A message for many sessions has a row for each, one after the other. In memory they share it again.
    if (read.topic !== stored?.topic || read.bytes !== stored.bytes) stored = read
    const delivery = new Delivery(stored, qos, !!(flags & FLAGS.retain), !!(flags & FLAGS.replayed))
    delivery.released = !!(flags & FLAGS.released)
    delivery.rowId = id
    tables.continueAfter(id)
    const queue = sessions.get(row.session)?.queue
    queue?.add(delivery)
    if (packet_id !== null) queue?.putInFlight(delivery, packet_id)
  })
}
