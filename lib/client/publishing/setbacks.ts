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
    const isHopeless =
      verdict === 'never' ||
      (verdict === 'unclear' && this.fail(entry).isHopeless(MAX_UNCLEAR_REFUSALS, isInCharge(entry)))
    if (isHopeless) return new Error(`The broker refused the message on ${entry.message.topic}: ${words}.`)
    putOff(entry, `Slowed by the broker: ${words}. Messages wait, and are sent again.`, verdict === 'unclear')
    return undefined
  }

  ignored(entry: QueuedPublish): Error | undefined {
    const { count } = this.fail(entry)
    entry.ignoredMs = (entry.ignoredMs ?? 0) + (entry.unansweredMs ?? 0)
    const isHopeless = count > 1 && entry.ignoredMs >= this.ackTimeoutMs * MAX_TIMEOUTS_IGNORED
    if (isHopeless && entry.received) return unconfirmed(entry)
    if (isHopeless && !isInCharge(entry)) {
      return new Error(
        `The broker does not answer the message on ${entry.message.topic}, so it was given up. It may have ` +
          `arrived. Check that the broker takes QoS ${entry.message.qos}, and that this client may publish there.`,
      )
    }
    putOff(entry, 'The broker leaves messages unanswered. They are sent again, more slowly.', true)
    return undefined
  }

  /** `wasAlone` says that nothing else awaited an answer. */
  hungUp(entry: QueuedPublish, cause: HungUp, wasAlone: boolean): Error | undefined {
    const { reason } = cause
    if (reason && verdictOf(reason) === 'later') {
      const delay = `Slowed by the broker: ${reasonInWords(reason)}. Messages wait, and are sent again.`
      if (asksToSlowDown(reason)) putOff(entry, delay, false)
      return undefined
    }
    // The broker has taken a message that it answered with PUBREC.
    if (entry.received || ++entry.hangUps < HANG_UPS_TO_SUSPECT) return undefined
    const needsProof = isInCharge(entry) && !(reason && verdictOf(reason) === 'never')
    const isBlamed = wasAlone && entry.hangUps > HANG_UPS_TO_SUSPECT
    if (isBlamed && this.fail(entry).isHopeless(MAX_HANG_UPS_ALONE, needsProof)) {
      return new HungUpOn(
        `The broker hangs up each time it gets this message on ${entry.message.topic}, so it was given up. ` +
          `Check its size, and that this client may publish there.${reason ? ` ${cause.message}` : ''}`,
        { cause },
      )
    }
    putOff(
      entry,
      'The broker hangs up on messages. They are sent again, more slowly.',
      isBlamed && needsProof,
    )
    return undefined
  }

  private fail(entry: QueuedPublish): Failures {
    const failures = (entry.failures ??= new Failures(this.accepted))
    failures.add(this.accepted)
    return failures
  }
}

const isInCharge = ({ queue }: QueuedPublish): boolean => queue.sender.isInCharge === true

/** If the message itself `mayBeAtFault`, and fails again, others go ahead of it: they show whether it is. */
function putOff(entry: QueuedPublish, delay: string, mayBeAtFault: boolean): void {
  const { queue, failures, sentAt } = entry
  const now = performance.now()
  const repeated = mayBeAtFault && failures && failures.count > 1 ? failures : undefined
  // A second failure may still be throttling. After that, a message that fails alone must not slow the others.
  if (!repeated?.isSingledOut || repeated.count === 2) queue.pace.slowDown(sentAt, now)
  if (repeated) entry.notBefore = Math.max(now, queue.pace.readyAt) + pauseMs(repeated.count - 1)
  queue.reportDelay(delay)
}
