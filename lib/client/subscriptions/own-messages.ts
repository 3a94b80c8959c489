import { createHash } from 'node:crypto'
import type { OutgoingMessage } from '../message'

const MAX_NOTED = 10_000
// One that the broker refused never comes back, and must not stand for another client's equal message for long.
const MAX_AGE_MS = 10_000

type Content = Pick<OutgoingMessage, 'topic' | 'payload'>

const keyOf = ({ topic, payload }: Content): string =>
  createHash('sha256').update(`${topic}\0`).update(payload).digest('base64')

/** Knows this client's messages when they come back. A session holds each filter once, with one value of No Local. */
export class OwnMessages {
  /** The one that was sent last is at the end. */
  private readonly noted = new Map<string, { count: number; sentAt: number }>()

  note(message: Content): void {
    const key = keyOf(message)
    const count = this.countOf(key) + 1
    this.noted.delete(key)
    this.noted.set(key, { count, sentAt: performance.now() })
    const [oldest = key] = this.noted.keys()
    if (this.noted.size > MAX_NOTED) this.noted.delete(oldest)
  }

  /** Returns whether the message is one of them, and then forgets it. */
  take(message: Content): boolean {
    if (this.noted.size === 0) return false
    const key = keyOf(message)
    const isOwn = this.countOf(key) > 0
    const entry = this.noted.get(key)
    if (entry && (!isOwn || --entry.count === 0)) this.noted.delete(key)
    return isOwn
  }

  private countOf(key: string): number {
    const entry = this.noted.get(key)
    return entry && performance.now() - entry.sentAt < MAX_AGE_MS ? entry.count : 0
  }
}
