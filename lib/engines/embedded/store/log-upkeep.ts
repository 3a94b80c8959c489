// What needs to look at the message log as a whole: reading it back at a start, and expiry.
import type { Database } from '../../../storage/database'
import { PAGE_BYTES } from '../../../storage/format'
import type { DiskBudget } from '../limits/disk-budget'
import {
  Audience,
  membersText,
  parseMembers,
  type LogCursor,
  type AudienceMember,
  type SavedMember,
} from './audience'
import { MESSAGE_SIZE, messageOf, PUT_AUDIENCE, ROW_BYTES, type MessageColumns } from './database/format'
import type { Journal } from './database/journal'
import { rowsOf } from './database/rows'
import type { MessageLog } from './message-log'

const MAX_EXPIRED_PER_ROUND = 10_000
const COUNT = `SELECT count(*) AS count, total(${MESSAGE_SIZE}) AS bytes FROM messages
  WHERE audience = ? AND id > ? AND id <= ?`
const READ_EXPIRED = `SELECT id, audience, ${MESSAGE_SIZE} AS size FROM messages
  WHERE expires_at < ? LIMIT ${MAX_EXPIRED_PER_ROUND}`
const READ_LAST_ID = 'SELECT max(id) AS id FROM messages WHERE audience = ?'
const READ_AUDIENCES = `SELECT id, members,
  (SELECT max(id) FROM messages WHERE audience = audiences.id) AS last_id FROM audiences`

interface LogOnDisk {
  database: Database
  log: MessageLog
  journal: Journal
  budget: DiskBudget
}

/** Each message is counted once: from the newest back to each member's position in turn. */
function countUnread(database: Database, audience: Audience): void {
  const total = { count: 0, bytes: 0 }
  let upTo = audience.lastId
  for (const [reader, options] of [...audience.members].sort(([a], [b]) => b.position - a.position)) {
    if (reader.position < upTo) {
      const [more] = rowsOf<typeof total>(database, COUNT, [audience.id, reader.position, upTo])
      total.count += more?.count ?? 0
      total.bytes += more?.bytes ?? 0
      upTo = reader.position
    }
    reader.countUnread(options, total.count, total.bytes)
  }
}

/**
 * Returns the highest session id that an audience names, which may be that of a session that has ended.
 * `subscribersOf` stands in for an audience that damage has taken.
 */
export function restoreLog(
  { database, log, journal }: LogOnDisk,
  readers: Map<number, LogCursor>,
  subscribersOf: (topic: string) => SavedMember[],
): number {
  let lastSessionId = 0
  const restore = (id: number, text: string, lastId: number): void => {
    const members = parseMembers(text).flatMap(([sessionId, options]): AudienceMember[] => {
      lastSessionId = Math.max(lastSessionId, sessionId)
      const reader = readers.get(sessionId)
      return reader ? [[reader, options]] : []
    })
    const audience = log.add(new Audience(id, members, text))
    audience.lastId = lastId
    countUnread(database, audience)
  }
  for (const row of rowsOf<{ id: number; members: string; last_id: number | null }>(
    database,
    READ_AUDIENCES,
  )) {
    restore(row.id, row.members, row.last_id ?? 0)
  }
  // A stop while deleting, or damage, leaves messages without their audience. With an empty one, they go.
  const stray = `SELECT audience, id AS last_id, flags, expires_at, body FROM messages WHERE id IN
    (SELECT max(id) FROM messages GROUP BY audience HAVING audience NOT IN (SELECT id FROM audiences))`
  for (const row of rowsOf<MessageColumns & { audience: number; last_id: number }>(database, stray)) {
    const { audience, last_id } = row
    const text = membersText(subscribersOf(messageOf(row).topic))
    restore(audience, text, last_id)
    journal.record(log.audiences.get(audience), (sql) => sql.run(PUT_AUDIENCE, [audience, text]))
  }
  return lastSessionId
}

/** After damage: the messages that could be read, but not whom they were for. */
export function countUnclaimed({ database, log }: LogOnDisk): number {
  let count = 0
  for (const { id, members, lastId } of log.audiences.values()) {
    if (members.size > 0) continue
    const [row] = rowsOf<{ count: number }>(database, COUNT, [id, 0, lastId])
    count += row?.count ?? 0
  }
  return count
}

/** No session will reach a message that has expired, so an audience must not wait for that. */
function dropExpiredEnds({ database, log }: LogOnDisk): void {
  const shortened = [...log.audiences.values()].filter(({ lastId }) => log.expired.has(lastId))
  for (const audience of shortened) {
    const [last] = rowsOf<{ id: number | null }>(database, READ_LAST_ID, [audience.id])
    audience.lastId = last?.id ?? 0
  }
  log.review(shortened)
}

/** [MQTT-3.3.2-5] Deletes the expired messages that no session has in memory, so that they free its queue. */
export function deleteExpired(disk: LogOnDisk, now: number): void {
  const { database, log, journal } = disk
  if (log.expired.size > 0) return
  const unacknowledged = new Map<LogCursor, Set<number>>()
  const isInMemory = (reader: LogCursor, id: number): boolean => {
    if (id > reader.position) return id <= reader.readUpTo
    const ids = unacknowledged.get(reader) ?? new Set(reader.unacknowledged())
    unacknowledged.set(reader, ids)
    return ids.has(id)
  }
  let roomBytes = disk.budget.writeBytes
  for (const row of rowsOf<{ id: number; audience: number; size: number }>(database, READ_EXPIRED, [now])) {
    const members = [...(log.audiences.get(row.audience)?.members ?? [])]
    if (members.some(([reader]) => isInMemory(reader, row.id))) continue
    for (const [reader, options] of members)
      if (row.id > reader.readUpTo) reader.countUnread(options, -1, -row.size)
    log.expired.add(row.id)
    if ((roomBytes -= Math.min(row.size + ROW_BYTES, PAGE_BYTES)) < 0) break
  }
  if (log.expired.size === 0) return
  const ids = JSON.stringify([...log.expired])
  journal.record(log.expired, (sql) =>
    sql.run('DELETE FROM messages WHERE id IN (SELECT value FROM json_each(?))', [ids]),
  )
  const commit = journal.commitSoon()
  journal.on('saved', function forget() {
    if (journal.saved < commit) return
    dropExpiredEnds(disk)
    log.expired.clear()
    journal.off('saved', forget)
  })
}
