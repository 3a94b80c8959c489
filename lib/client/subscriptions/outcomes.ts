import type { QoS } from '../../mqtt/message'
import { reasonInWords } from '../network/causes'
import { isShared } from '../../mqtt/filters'
import type { Handshake } from '../network/network-connection'
import type { BrokerSubscription } from './routing'
import type { SubscribeResult, Subscription } from './subscription'

const FAILURE = 0x80
const NO_SHARED_SUBSCRIPTIONS = 0x9e
const NO_WILDCARDS = 0xa2

export const isRefusal = (code: number): boolean => code >= FAILURE

/** The refusal for a filter that the broker has said it cannot serve. Asking anyway would make it hang up. */
export function knownRefusal(filter: string, { limits }: Handshake): number | undefined {
  if (limits.sharedSubscriptionAvailable === false && isShared(filter)) return NO_SHARED_SUBSCRIPTIONS
  return limits.wildcardSubscriptionAvailable === false && /[+#]/.test(filter) ? NO_WILDCARDS : undefined
}

function refusalInWords(filter: string, code: number): string {
  if (code === NO_SHARED_SUBSCRIPTIONS || (code === FAILURE && isShared(filter))) {
    return (
      `Subscription refused: this broker has no shared subscriptions. Take $share out of ${filter}, or use ` +
      'a broker that has them: the Mosquitto engine does, and the embedded engine does not.'
    )
  }
  const why = code === FAILURE ? '' : `: ${reasonInWords(code)}`
  return `Subscription refused${why}. Check that this client may read ${filter}.`
}

/** What a SUBACK's code for a broker subscription means to one of its members. */
export function outcomeOf(
  { filter, qos }: Subscription,
  planned: BrokerSubscription,
  code: number,
): SubscribeResult {
  if (isRefusal(code)) return { refused: new Error(refusalInWords(filter, code)) }
  if (code >= qos) return { qos, caveat: planned.caveat }
  return { qos: code as QoS, caveat: `QoS downgraded to ${code}. The broker grants no more for ${filter}.` }
}
