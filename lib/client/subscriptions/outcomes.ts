import { pauseMs } from '../../base/pace'
import type { QoS } from '../../mqtt/message'
import { isShared } from '../../mqtt/filters'
import type { Handshake } from '../network/network-connection'
import { reasonInWords, verdictOf, type Reason } from '../network/reasons'
import { HANGS_UP, UNANSWERED } from './filter-requests'
import type { BrokerSubscription } from './routing'
import type { SubscribeResult, Subscription } from './subscription'

const FAILURE = 0x80
const NO_SHARED_SUBSCRIPTIONS = 0x9e
const NO_WILDCARDS = 0xa2
// Each try costs all nodes their connection.
const RETRY_HANG_UP_MS = 10 * 60_000

export const isRefusal = (code: number): boolean => code >= FAILURE

/** The refusal for a filter that the broker has said it cannot serve. Asking anyway would make it hang up. */
export function knownRefusal(filter: string, { limits }: Handshake): number | undefined {
  if (limits.sharedSubscriptionAvailable === false && isShared(filter)) return NO_SHARED_SUBSCRIPTIONS
  return limits.wildcardSubscriptionAvailable === false && /[+#]/.test(filter) ? NO_WILDCARDS : undefined
}

/** When to ask again for a filter that has been refused so many times in a row. Undefined for not on this connection. */
export function retryDelayMs(
  reason: Reason,
  refusals: number,
  { protocolVersion }: Handshake,
): number | undefined {
  if (reason.code === HANGS_UP) return RETRY_HANG_UP_MS
  // MQTT 3 has only one failure code, and brokers use it for their rules.
  const isFinal = verdictOf(reason) === 'never' || (protocolVersion < 5 && reason.code === FAILURE)
  return isFinal ? undefined : pauseMs(refusals)
}

function refusalInWords(filter: string, reason: Reason): string {
  const { code, reasonString } = reason
  if (code === HANGS_UP)
    return `Subscription refused: the broker hangs up on it. Check that this client may read ${filter}, at this QoS.`
  if (code === UNANSWERED)
    return `Subscription not answered. It is asked for again. Check that this client may read ${filter}, at this QoS.`
  if (verdictOf(reason) === 'later')
    return `Subscription put off: ${reasonInWords(reason)}. ${filter} is asked for again.`
  if (code === NO_SHARED_SUBSCRIPTIONS || (code === FAILURE && isShared(filter))) {
    return (
      `Subscription refused: this broker has no shared subscriptions. Take $share out of ${filter}, or use ` +
      'a broker that has them.'
    )
  }
  const why = code === FAILURE && !reasonString ? '' : `: ${reasonInWords(reason)}`
  return `Subscription refused${why}. Check that this client may read ${filter}.`
}

/** What a SUBACK's code for a broker subscription means to one of its members. */
export function outcomeOf(
  { filter, qos }: Subscription,
  planned: BrokerSubscription,
  reason: Reason,
): SubscribeResult {
  const { code } = reason
  if (isRefusal(code)) return { refused: new Error(refusalInWords(filter, reason)) }
  if (code >= qos) return { qos, caveat: planned.caveat }
  return { qos: code as QoS, caveat: `QoS downgraded to ${code}. The broker grants no more for ${filter}.` }
}
