import type { DatabaseFormat } from '../../../../storage/database'

/** It has a row, with the payload, for each session and message. It is only read, to be migrated. */
export const FORMAT_1: DatabaseFormat = {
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
    subscriptions: `typeof(session) = 'text' AND typeof(filter) = 'text' AND qos IN (0, 1, 2)
      AND no_local IN (0, 1) AND keep_retain IN (0, 1)`,
    receipts: `typeof(session) = 'text' AND packet_id BETWEEN 0 AND 65535`,
    deliveries: `id >= 1 AND typeof(session) = 'text' AND typeof(topic) = 'text' AND typeof(payload) = 'blob'
      AND flags & 3 IN (1, 2) AND (packet_id IS NULL OR packet_id BETWEEN 1 AND 65535)`,
  },
}
