import type { Database } from '../../../storage/database'
import { OVERHEAD_BYTES, type MemoryBudget } from '../limits/memory-budget'
import { Audience, membersText, type LogCursor, type AudienceMember } from './audience'
import {
  columnsOf,
  MESSAGE_SIZE,
  messageOf,
  PUT_AUDIENCE,
  PUT_MESSAGE,
  ROW_BYTES,
  type MessageColumns,
} from './database/format'
import type { Journal } from './database/journal'
import { rowsOf } from './database/rows'
import { Delivery } from './delivery'
import type { LogDeletions } from './log-deletions'
import type { StoredMessage } from './stored-message'

const PAGE = { messages: 250, bytes: 64 * 1024 }

const READ = 'SELECT id, audience, flags, expires_at, body FROM messages WHERE id IN'
const IN_LIST = '(SELECT value FROM json_each(?))'
const READ_PAGE = `${READ} (SELECT id FROM messages WHERE audience IN ${IN_LIST} AND id > ? AND id <= ?
  ORDER BY id LIMIT ${PAGE.messages}) ORDER BY id`

interface LoggedMessage {
  id: number
  audience: Audience | undefined
  message: StoredMessage
}

const audienceBytes = (audience: Audience): number => 700 + 20 * audience.text.length

/**
 * The queued messages of all saved sessions, each once, on disk. A session is a position in it. A message is
 * deleted when all of its audience have passed it and acknowledged it.
 */
export class MessageLog {
  readonly audiences = new Map<number, Audience>()
  /** Messages that have expired and been counted out, until their rows have gone. */
  readonly expired = new Set<number>()
  private readonly byMembers = new Map<string, Audience>()
  private lastAudienceId = 0
  /** The newest messages, in order, until they are on disk. */
  private unsaved: LoggedMessage[] = []
  private recorded = 0
  private readonly advanced = new Set<Audience>()

  constructor(
    private readonly database: Database,
    private readonly journal: Journal,
    private readonly deletions: LogDeletions,
    private readonly memory: MemoryBudget,
  ) {
    journal.on('saved', () => {
      this.unsaved = this.unsaved.slice(this.recorded)
      this.recorded = 0
    })
  }

  add(audience: Audience): Audience {
    this.audiences.set(audience.id, audience)
    this.byMembers.set(audience.text, audience)
    this.lastAudienceId = Math.max(this.lastAudienceId, audience.id)
    this.memory.usedBytes += audienceBytes(audience)
    this.advanced.add(audience)
    return audience
  }

  audienceOf(members: AudienceMember[]): Audience {
    const text = membersText(members.map(([reader, options]) => [reader.sessionId, options]))
    const known = this.byMembers.get(text)
    if (known) return known
    const audience = this.add(new Audience(this.lastAudienceId + 1, members, text))
    this.journal.record(audience, (sql) => sql.run(PUT_AUDIENCE, [audience.id, text]), text.length)
    return audience
  }

  /** The message is part of the next commit. One that is replayed is in memory already, as a retained value. */
  append(id: number, message: StoredMessage, audience: Audience, isReplayed: boolean): void {
    if (audience.lastId === 0) audience.firstId = id
    audience.lastId = id
    this.unsaved.push({ id, audience, message })
    this.journal.count((isReplayed ? 0 : message.size) + OVERHEAD_BYTES.message, message.size + ROW_BYTES)
  }

  /** The next few of a reader's messages. None means that it has no more. */
  readPage(reader: LogCursor, maxCount = PAGE.messages): Delivery[] {
    const page: Delivery[] = []
    let bytes = 0
    for (const entry of this.entriesAfter(reader)) {
      const options = entry.audience?.members.get(reader)
      if (!options || this.expired.has(entry.id)) continue
      page.push(new Delivery(entry.id, entry.message, options))
      if (page.length === maxCount || (bytes += entry.message.size) >= PAGE.bytes) break
    }
    return page
  }

  /** Those of a reader's messages that have these ids. */
  readEach(reader: LogCursor, ids: number[]): Map<number, Delivery> {
    const wanted = new Set(ids)
    const found = new Map<number, Delivery>()
    const unsaved = this.unsaved.filter(({ id }) => wanted.has(id))
    for (const { id, audience, message } of [
      ...this.saved(`${READ} ${IN_LIST}`, [JSON.stringify(ids)]),
      ...unsaved,
    ]) {
      const options = audience?.members.get(reader)
      if (options) found.set(id, new Delivery(id, message, options))
    }
    return found
  }

  sizeOf(ids: number[]): number {
    const wanted = new Set(ids)
    let bytes = 0
    for (const { id, message } of this.unsaved) if (wanted.delete(id)) bytes += message.size
    const query = `SELECT total(${MESSAGE_SIZE}) AS bytes FROM messages WHERE id IN ${IN_LIST}`
    const [saved] = rowsOf<{ bytes: number }>(this.database, query, [JSON.stringify([...wanted])])
    return bytes + (saved?.bytes ?? 0)
  }

  /** Some of these audiences' messages may no longer be needed. */
  review(audiences: Iterable<Audience>): void {
    for (const audience of audiences) this.advanced.add(audience)
    this.journal.commitLater()
  }

  leave(reader: LogCursor): void {
    for (const audience of reader.audiences) audience.members.delete(reader)
    this.review(reader.audiences)
  }

  recordNewMessages(): void {
    const entries = stillNeeded(this.unsaved.slice(this.recorded))
    this.recorded = this.unsaved.length
    if (entries.length === 0) return
    this.journal.record(entries, function* (sql) {
      for (const { id, audience, message } of entries) {
        yield sql.run(PUT_MESSAGE, [id, audience?.id ?? 0, ...columnsOf(message)])
      }
    })
  }

  /** Must be in the same commit as the readers' progress. */
  recordDeletions(): void {
    const unacknowledged = new Map<LogCursor, number[]>()
    for (const audience of this.advanced) {
      const upTo = audience.sentUpTo()
      if (upTo <= audience.cutAt && upTo < audience.lastId && audience.spared === 0) continue
      const spared = [...audience.members.keys()].flatMap((reader) => {
        const ids = unacknowledged.get(reader) ?? reader.unacknowledged()
        unacknowledged.set(reader, ids)
        return ids.filter((id) => id >= audience.firstId && id <= upTo)
      })
      audience.cutAt = upTo
      audience.spared = spared.length
      this.deletions.add(audience.id, upTo, spared)
      if (upTo === audience.lastId && spared.length === 0) this.retire(audience)
    }
    this.advanced.clear()
  }

  private retire(audience: Audience): void {
    audience.retired = true
    this.audiences.delete(audience.id)
    this.byMembers.delete(audience.text)
    this.memory.usedBytes -= audienceBytes(audience)
    for (const reader of audience.members.keys()) reader.audiences.delete(audience)
    this.journal.record(audience, (sql) => sql.run('DELETE FROM audiences WHERE id = ?', [audience.id]))
  }

  private *saved(query: string, values: (string | number)[]): Generator<LoggedMessage> {
    for (const row of rowsOf<MessageColumns & { id: number; audience: number }>(
      this.database,
      query,
      values,
    )) {
      yield { id: row.id, audience: this.audiences.get(row.audience), message: messageOf(row) }
    }
  }

  private *entriesAfter({ audiences, readUpTo }: LogCursor): Generator<LoggedMessage> {
    const { unsaved } = this
    const savedUpTo = (unsaved[0]?.id ?? Number.MAX_SAFE_INTEGER) - 1
    const ids = JSON.stringify([...audiences].filter(({ lastId }) => lastId > readUpTo).map(({ id }) => id))
    for (let after = readUpTo, count = PAGE.messages; count === PAGE.messages && after < savedUpTo;) {
      count = 0
      for (const entry of this.saved(READ_PAGE, [ids, after, savedUpTo])) {
        count++
        after = entry.id
        yield entry
      }
    }
    for (const entry of unsaved) if (entry.id > readUpTo) yield entry
  }
}

/** What all its audience have acknowledged while the last commit was syncing need never be written. */
function stillNeeded(entries: LoggedMessage[]): LoggedMessage[] {
  const doneUpTo = new Map<Audience | undefined, number>()
  return entries.filter(({ id, audience }) => {
    if (!doneUpTo.has(audience)) doneUpTo.set(audience, audience?.acknowledgedUpTo() ?? 0)
    return id > (doneUpTo.get(audience) ?? 0)
  })
}
