import type { X509Certificate } from 'node:crypto'

export const DAY_MS = 24 * 60 * 60 * 1000

/** When something is valid, in ms since the epoch. */
export interface Period {
  startsAt: number
  expiresAt: number
}

/** The time for which all of these are valid. Always, if there are none. */
export function commonPeriod(periods: Period[]): Period {
  return {
    startsAt: Math.max(...periods.map(({ startsAt }) => startsAt)),
    expiresAt: Math.min(...periods.map(({ expiresAt }) => expiresAt)),
  }
}

export function expiryOf(certificate: X509Certificate): number {
  return Date.parse(certificate.validTo)
}

export function startOf(certificate: X509Certificate): number {
  return Date.parse(certificate.validFrom)
}

/** On one line, such as `O=Plant, CN=pump`. */
export function subjectOf(certificate: X509Certificate): string {
  // Node.js gives undefined for an empty subject, whatever its types say.
  return ((certificate.subject as string | undefined) ?? '').replaceAll('\n', ', ')
}

/** A time as messages give it, such as `2031-05-17 09:30 UTC`. */
export function formatTime(time: number): string {
  return `${new Date(time).toISOString().slice(0, 16).replace('T', ' ')} UTC`
}

export function periodOf(certificate: X509Certificate): Period {
  return { startsAt: startOf(certificate), expiresAt: expiryOf(certificate) }
}

export function holdsNow({ startsAt, expiresAt }: Period): boolean {
  return startsAt <= Date.now() && Date.now() <= expiresAt
}
