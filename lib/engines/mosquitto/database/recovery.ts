// Makes the best database out of a damaged one and the last good copy, and words what that cost.
import { checkDatabase, DamagedDatabase } from './format'
import { salvage, scan, type Salvaged, type Scan } from './salvage'

export interface Recovery {
  /** Undefined if nothing is left. */
  bytes: Buffer | undefined
  outcome: string
}

export const NOTHING_LEFT: Recovery = {
  bytes: undefined,
  outcome: 'There is no good copy, so it starts empty.',
}

export function goodCopyInstead(bytes: Buffer): Recovery {
  return { bytes, outcome: 'The last good copy is used instead, so what changed after it was made is lost.' }
}

function faultOf(bytes: Buffer): string | undefined {
  try {
    checkDatabase(bytes)
    return undefined
  } catch (error) {
    if (error instanceof DamagedDatabase) return error.message
    throw error
  }
}

/** Only the copy can show that a file has been cut just where a chunk ends. */
function isStartOf(bytes: Buffer, copy: Buffer | undefined): boolean {
  return copy !== undefined && copy.length > bytes.length && copy.subarray(0, bytes.length).equals(bytes)
}

export function damageOf(bytes: Buffer, copy?: Buffer): string | undefined {
  return faultOf(bytes) ?? (isStartOf(bytes, copy) ? 'it is cut short' : undefined)
}

function describe({ unreadableBytes, isCutShort }: Scan, saved: Salvaged, hasCopy: boolean): string {
  const gaps = [
    unreadableBytes > 0 && `${unreadableBytes} bytes of it are unreadable`,
    isCutShort && 'its end is missing',
  ]
  const what = gaps.filter(Boolean).join(' and ')
  const remedy = hasCopy
    ? `The last good copy is used for that part (${saved.borrowed} records), so later changes to it are lost.`
    : 'There is no good copy, so what that part held is lost.'
  return [
    `Salvaged: ${saved.retained} retained values, ${saved.sessions} sessions and ${saved.queued} queued messages.`,
    what !== '' && `But ${what}. ${remedy}`,
    saved.lost > 0 && `At least ${saved.lost} retained values, queued messages or subscriptions are gone.`,
  ]
    .filter(Boolean)
    .join(' ')
}

/** Either may be missing, and the copy may be damaged too. */
export function recover(damaged: Buffer | undefined, copy: Buffer | undefined): Recovery {
  const found = damaged && scan(damaged, isStartOf(damaged, copy) || undefined)
  if (!found || found.chunks.length === 0) {
    if (!copy) return NOTHING_LEFT
    if (damageOf(copy) === undefined) return goodCopyInstead(copy)
    const { bytes, outcome } = recover(copy, undefined)
    return { bytes, outcome: `The last copy is damaged too. ${outcome}` }
  }
  const saved = salvage(found, copy)
  return { bytes: saved.bytes, outcome: describe(found, saved, copy !== undefined) }
}
