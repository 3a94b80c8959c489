import type { Delivery, DeliveryOptions } from './delivery'

/** What the message log knows of a session that has messages in it. */
export interface LogCursor {
  readonly sessionId: number
  readonly audiences: Set<Audience>
  /** Its messages up to this id have been sent or passed over. */
  readonly position: number
  /** Those up to this id have been read into memory. */
  readonly readUpTo: number
  /** The ids of those that have been sent and not yet acknowledged. */
  unacknowledged(): number[]
  /** The lowest of those, or Infinity. */
  firstUnacknowledged(): number
  /** Counts messages in or out that it has not read. */
  countUnread(options: DeliveryOptions, count: number, bytes: number): void
}

export type AudienceMember = readonly [reader: LogCursor, options: DeliveryOptions]

/** A set of sessions, each with its options. A stored message names its audience, and so is stored once. */
export class Audience {
  readonly members: Map<LogCursor, DeliveryOptions>
  /** Its messages have no ids outside these. */
  firstId = 0
  lastId = 0
  /** Its messages up to this id have been deleted, except for `spared`, which were unacknowledged then. */
  cutAt = 0
  spared = 0
  /** It had no more messages, and is no longer in the log. */
  retired = false

  constructor(
    readonly id: number,
    members: readonly AudienceMember[],
    /** The members as they are saved. */
    readonly text: string,
  ) {
    this.members = new Map(members)
    for (const reader of this.members.keys()) reader.audiences.add(this)
  }

  /** Every member has finished with the messages up to this id. */
  acknowledgedUpTo(): number {
    let id = this.sentUpTo()
    for (const reader of this.members.keys()) id = Math.min(id, reader.firstUnacknowledged() - 1)
    return id
  }

  /** Every member has been sent the messages up to this id. */
  sentUpTo(): number {
    let id = this.lastId
    for (const { position } of this.members.keys()) id = Math.min(id, position)
    return id
  }
}

export type SavedMember = [sessionId: number, options: DeliveryOptions]

export function membersText(members: readonly SavedMember[]): string {
  return JSON.stringify(
    members.map(([sessionId, { qos, retainAsPublished, replayed, identifiers, share }]) => [
      sessionId,
      qos | (retainAsPublished ? 4 : 0) | (replayed ? 8 : 0),
      ...(identifiers === '' && share === undefined ? [] : [identifiers, share]),
    ]),
  )
}

export function parseMembers(text: string): SavedMember[] {
  const members = JSON.parse(text) as [number, number, string?, (string | null)?][]
  return members.map(([sessionId, flags, identifiers = '', share]) => [
    sessionId,
    {
      qos: (flags & 3) as Delivery['qos'],
      retainAsPublished: (flags & 4) !== 0,
      identifiers,
      share: share ?? undefined,
      replayed: (flags & 8) !== 0,
    },
  ])
}
