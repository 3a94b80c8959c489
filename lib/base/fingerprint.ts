import { createHash } from 'node:crypto'

/** A name of `length` hex digits that stands for a text. Files and sessions go by these, so it must not change. */
export function fingerprint(text: string, length: number): string {
  return createHash('sha256').update(text).digest('hex').slice(0, length)
}
