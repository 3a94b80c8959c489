// The database's format, and the change that each change of state makes in it.
import type { DatabaseFormat } from '../../../storage/database'
import type { Change, Journal } from './journal'
import { payloadOf, type StoredMessage } from './stored-message'
import type { Delivery } from './queue'
import type { SubscriptionOptions } from './session'

export const DATABASE_FILE = 'embedded.db'

export const FORMAT: DatabaseFormat = {
  version: 1,
  schema: `
    CREATE TABLE retained (topic TEXT PRIMARY KEY, payload BLOB NOT NULL, qos INTEGER NOT NULL);
    CREATE TABLE sessions (key TEXT PRIMARY KEY, username TEXT) WITHOUT ROWID;
    CREATE TABLE subscriptions (
      session TEXT, filter TEXT, qos INTEGER NOT NULL, no_local INTEGER NOT NULL, keep_retain INTEGER NOT NULL,
      PRIMARY KEY (session, filter)
    ) WITHOUT ROWID;
    CREATE TABLE receipts (session TEXT, packet_id INTEGER, PRIMARY KEY (session, packet_id)) WITHOUT ROWID;
    CREATE TABLE deliveries (
      id INTEGER PRIMARY KEY, session TEXT NOT NULL, topic TEXT NOT NULL, payload BLOB NOT NULL,
      flags INTEGER NOT NULL, packet_id INTEGER
    )`,
  validRow: {
    retained: `typeof(topic) = 'text' AND typeof(payload) = 'blob' AND qos IN (0, 1, 2)`,
    sessions: `typeof(key) = 'text' AND typeof(username) IN ('text', 'null')`,
    subscriptions: `typeof(session) = 'text' AND typeof(filter) = 'text'
      AND qos IN (0, 1, 2) AND no_local IN (0, 1) AND keep_retain IN (0, 1)`,
    receipts: `typeof(session) = 'text' AND packet_id BETWEEN 0 AND 65535`,
    deliveries: `id >= 1 AND typeof(session) = 'text' AND typeof(topic) = 'text' AND typeof(payload) = 'blob'
      AND flags & 3 IN (1, 2) AND packet_id BETWEEN 1 AND 65535`,
  },
}

/** The bits of a delivery's `flags`. One column, because every column costs time to write and to read. */
export const FLAGS = { qos: 0b11, retain: 0b100, replayed: 0b1000, released: 0b10000 }

function flagsOf({ qos, retain, replayed, released }: Delivery): number {
  return qos | (retain ? FLAGS.retain : 0) | (replayed ? FLAGS.replayed : 0) | (released ? FLAGS.released : 0)
}

const PUT_RETAINED = `INSERT INTO retained VALUES (?, ?, ?)
  ON CONFLICT DO UPDATE SET payload = excluded.payload, qos = excluded.qos`

export class Tables {
  private lastRowId = 0
  /** Deliveries up to this one have been inserted. A later one that ends in time never touches the disk. */
  private lastSavedRowId = 0

  constructor(readonly journal: Journal) {
    journal.on('committed', () => (this.lastSavedRowId = this.lastRowId))
  }

  continueAfter(rowId: number): void {
    this.lastRowId = this.lastSavedRowId = rowId
  }

  putRetained(stored: StoredMessage): void {
    this.recordRetained(stored, (sql) => sql.run(PUT_RETAINED, [stored.topic, payloadOf(stored), stored.qos]))
  }

  deleteRetained(stored: StoredMessage): void {
    this.recordRetained(stored, (sql) => sql.run('DELETE FROM retained WHERE topic = ?', [stored.topic]))
  }

  /** Not waited for: an empty session holds nothing to lose. */
  putSession(key: string, username: string | undefined): void {
    this.journal.record(`\0${key}`, (sql) =>
      sql.run('REPLACE INTO sessions VALUES (?, ?)', [key, username ?? null]),
    )
  }

  deleteSession(key: string): void {
    this.journal.record(`\0${key}`, (sql) => sql.run('DELETE FROM sessions WHERE key = ?', [key]))
    this.journal.holdBack(key)
  }

  putSubscription(key: string, filter: string, { qos, nl, rap }: SubscriptionOptions): void {
    const statement = 'REPLACE INTO subscriptions VALUES (?, ?, ?, ?, ?)'
    this.recordForSession('subscription', statement, key, filter, qos, nl ? 1 : 0, rap ? 1 : 0)
  }

  deleteSubscription(key: string, filter: string): void {
    this.recordForSession(
      'subscription',
      'DELETE FROM subscriptions WHERE session = ? AND filter = ?',
      key,
      filter,
    )
  }

  putReceipt(key: string, packetId: number): void {
    this.recordForSession('receipt', 'REPLACE INTO receipts VALUES (?, ?)', key, packetId)
  }

  deleteReceipt(key: string, packetId: number): void {
    this.recordForSession(
      'receipt',
      'DELETE FROM receipts WHERE session = ? AND packet_id = ?',
      key,
      packetId,
    )
  }

  putDelivery(key: string, delivery: Delivery): void {
    const rowId = (delivery.rowId ||= ++this.lastRowId)
    this.journal.record(rowId, (sql) => {
      const { stored, packetId = null } = delivery
      if (rowId <= this.lastSavedRowId) {
        sql.run('UPDATE deliveries SET flags = ?, packet_id = ? WHERE id = ?', [
          flagsOf(delivery),
          packetId,
          rowId,
        ])
      } else {
        const values = [rowId, key, stored.topic, payloadOf(stored), flagsOf(delivery), packetId]
        sql.run('INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?)', values)
      }
    })
  }

  deleteDelivery({ rowId }: Delivery): void {
    if (rowId === 0) return
    if (rowId > this.lastSavedRowId) this.journal.cancel(rowId)
    else this.journal.record(rowId, (sql) => sql.run('DELETE FROM deliveries WHERE id = ?', [rowId]))
  }

  /** The topic names the row. It holds no NUL, which keeps it apart from the names of other rows. */
  private recordRetained({ topic, qos }: StoredMessage, change: Change): void {
    if (qos === 0) this.journal.recordAtLeisure(topic, change)
    else this.journal.record(topic, change)
  }

  /** For a change that the session's client is about to have acknowledged. */
  private recordForSession(
    kind: string,
    statement: string,
    key: string,
    id: string | number,
    ...rest: number[]
  ): void {
    this.journal.record(`${kind}\0${key}\0${id}`, (sql) => sql.run(statement, [key, id, ...rest]))
    this.journal.holdBack(key)
  }
}
