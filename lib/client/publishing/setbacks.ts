// What becomes of a message that the broker has not accepted: it is tried again, or given up with an error.
import { pauseMs } from '../../base/pace'
import { Failures } from '../../base/retry'
import type { HungUp } from '../network/causes'
import { asksToSlowDown, reasonInWords, verdictOf, type Reason } from '../network/reasons'
import type { QueuedPublish } from './sender-queue'

/** A message that was under way at this many hang-ups is a suspect, and travels alone from then on. */
export const HANG_UPS_TO_SUSPECT = 2
const MAX_HANG_UPS_ALONE = 2
const MAX_UNCLEAR_REFUSALS = 5
const MAX_TIMEOUTS_IGNORED = 6

/** The message was given back before the broker acknowledged it. Another connection may still send it. */
export class Unsent extends Error {}

/** The message was given up because the broker hangs up on it. */
export class HungUpOn extends Error {}

export function unconfirmed({ message }: QueuedPublish): Error {
  return new Error(
    `The message on ${message.topic} is unconfirmed. The broker received it, but did not complete QoS 2, so it ` +
      'may not have been delivered. It is not sent again, which could deliver it twice. A lasting session avoids this.',
  )
}

/** Each method returns an error if the message is to be given up, and otherwise prepares its next try. */
export class Setbacks {
  /** How many messages the broker has acknowledged. */
  accepted = 0

  constructor(private readonly ackTimeoutMs: number) {}

  refused(entry: QueuedPublish, reason: Reason): Error | undefined {
    const verdict = verdictOf(reason)
    const words = reasonInWords(reason)
    const failures = verdict === 'unclear' ? this.fail(entry) : undefined
    if (verdict === 'never' || failures?.isHopeless(MAX_UNCLEAR_REFUSALS, isInCharge(entry)))
      return new Error(`The broker refused the message on ${entry.message.topic}: ${words}.`)
    putOff(entry, slowedBy(reason), failures)
    return undefined
  }

  ignored(entry: QueuedPublish): Error | undefined {
    const silences = (entry.silences ??= new Failures()).add(this.accepted)
    entry.ignoredMs = (entry.ignoredMs ?? 0) + (entry.unansweredMs ?? 0)
    const isHopeless = silences.count > 1 && entry.ignoredMs >= this.ackTimeoutMs * MAX_TIMEOUTS_IGNORED
    if (isHopeless && entry.received) return unconfirmed(entry)
    if (isHopeless && !isInCharge(entry)) {
      return new Error(
        `The broker does not answer the message on ${entry.message.topic}, so it was given up. It may have ` +
          `arrived. Check that the broker takes QoS ${entry.message.qos}, and that this client may publish there.`,
      )
    }
    putOff(entry, 'The broker leaves messages unanswered. They are sent again, more slowly.', silences)
    return undefined
  }

  /** `wasAlone` says that nothing else awaited an answer. */
  hungUp(entry: QueuedPublish, cause: HungUp, wasAlone: boolean): Error | undefined {
    const { reason } = cause
    if (reason && verdictOf(reason) === 'later') {
      if (asksToSlowDown(reason)) putOff(entry, slowedBy(reason))
      return undefined
    }
    if (++entry.hangUps < HANG_UPS_TO_SUSPECT) return undefined
    const needsProof = isInCharge(entry) && !(reason && verdictOf(reason) === 'never')
    const failures = wasAlone && entry.hangUps > HANG_UPS_TO_SUSPECT ? this.fail(entry) : undefined
    if (failures?.isHopeless(MAX_HANG_UPS_ALONE, needsProof)) {
      if (entry.received) return unconfirmed(entry)
      return new HungUpOn(
        `The broker hangs up each time it gets this message on ${entry.message.topic}, so it was given up. ` +
          `Check its size, and that this client may publish there.${reason ? ` ${cause.message}` : ''}`,
        { cause },
      )
    }
    putOff(
      entry,
      'The broker hangs up on messages. They are sent again, more slowly.',
      needsProof ? failures : undefined,
    )
    return undefined
  }

  private fail(entry: QueuedPublish): Failures {
    return (entry.failures ??= new Failures()).add(this.accepted)
  }
}

const isInCharge = ({ queue }: QueuedPublish): boolean => queue.sender.isInCharge === true

const slowedBy = (reason: Reason): string =>
  `Slowed by the broker: ${reasonInWords(reason)}. Messages wait, and are sent again.`

/** With `failures`, the message itself may be at fault. Others that go ahead of it show whether it is. */
function putOff(entry: QueuedPublish, delay: string, failures?: Failures): void {
  const { queue, sentAt } = entry
  const now = performance.now()
  if (!failures?.isSingledOut) queue.pace.slowDown(sentAt, now)
  if (failures?.stepsAside) entry.notBefore = Math.max(now, queue.pace.readyAt) + pauseMs(failures.count - 1)
  queue.reportDelay(delay)
}
