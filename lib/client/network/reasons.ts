// What each failure code of MQTT 5 (section 2.4) means for the message or filter that met it.
import type { RetryVerdict } from '../../base/retry'

const REASONS = new Map<number, [words: string, verdict: RetryVerdict]>([
  [0x80, ['unspecified error', 'unclear']],
  [0x81, ['malformed packet', 'never']],
  [0x82, ['protocol error', 'never']],
  [0x83, ['implementation specific error', 'unclear']],
  [0x84, ['unsupported protocol version', 'later']],
  [0x85, ['client identifier not valid', 'later']],
  [0x86, ['bad user name or password', 'later']],
  [0x87, ['not authorised', 'never']],
  [0x88, ['server unavailable', 'later']],
  [0x89, ['server busy', 'later']],
  [0x8a, ['banned', 'later']],
  [0x8b, ['server shutting down', 'later']],
  [0x8c, ['bad authentication method', 'later']],
  [0x8d, ['keep alive timeout', 'later']],
  [0x8e, ['session taken over', 'later']],
  [0x8f, ['topic filter invalid', 'never']],
  [0x90, ['topic name invalid', 'never']],
  [0x91, ['packet identifier in use', 'later']],
  [0x92, ['packet identifier not found', 'unclear']],
  [0x93, ['receive maximum exceeded', 'later']],
  [0x94, ['topic alias invalid', 'never']],
  [0x95, ['packet too large', 'never']],
  [0x96, ['message rate too high', 'later']],
  [0x97, ['quota exceeded', 'later']],
  [0x98, ['administrative action', 'later']],
  [0x99, ['payload format invalid', 'never']],
  [0x9a, ['retain not supported', 'never']],
  [0x9b, ['QoS not supported', 'never']],
  [0x9c, ['use another server', 'later']],
  [0x9d, ['server moved', 'later']],
  [0x9e, ['shared subscriptions not supported', 'never']],
  [0x9f, ['connection rate exceeded', 'later']],
  [0xa0, ['maximum connect time', 'later']],
  [0xa1, ['subscription identifiers not supported', 'never']],
  [0xa2, ['wildcard subscriptions not supported', 'never']],
])
const TOO_FAST = [0x89, 0x93, 0x96, 0x97]
const MAX_REASON_LENGTH = 200

/** A broker's answer, with the explanation that MQTT 5 lets it add. */
export interface Reason {
  code: number
  reasonString?: string | undefined
}

export const verdictOf = ({ code }: Reason): RetryVerdict => REASONS.get(code)?.[1] ?? 'unclear'

export const asksToSlowDown = ({ code }: Reason): boolean => TOO_FAST.includes(code)

/** To follow our own words. Empty if the broker gave no explanation. */
export function explanationOf({ reasonString }: Reason): string {
  return reasonString ? ` (${reasonString.slice(0, MAX_REASON_LENGTH).replace(/\p{Cc}+/gu, ' ')})` : ''
}

export function reasonInWords(reason: Reason): string {
  const { code } = reason
  const words = REASONS.get(code)?.[0] ?? (code === 0 ? 'no reason given' : `reason code ${code}`)
  return words + explanationOf(reason)
}
