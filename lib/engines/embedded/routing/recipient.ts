import type { ByteString } from '../../../mqtt/bytes'
import { isShared } from '../../../mqtt/filters'
import type { QoS } from '../../../mqtt/message'
import { encodeProperties } from '../../../mqtt/properties'
import type { Session } from '../sessions/session'
import type { SubscriptionRow } from '../store/database/session-rows'
import type { DeliveryOptions } from '../store/delivery'

/** A session that a message goes to, and how. */
export class Recipient implements DeliveryOptions {
  /** Takes this one's place for the session's own messages, for which No Local leaves some filters out. */
  forOwnMessages: Recipient | undefined = this

  constructor(
    readonly session: Session,
    readonly qos: QoS,
    readonly retainAsPublished: boolean,
    readonly identifiers: ByteString,
    readonly share: string | undefined,
    readonly replayed: boolean,
  ) {}

  static of(session: Session, row: SubscriptionRow, replayed = false): Recipient {
    const { filter, qos, retainAsPublished, identifier, noLocal } = row
    const identifiers = identifier === 0 ? '' : encodeProperties({ subscriptionIdentifier: identifier })
    const share = isShared(filter) ? filter : undefined
    const recipient = new Recipient(session, qos, retainAsPublished || replayed, identifiers, share, replayed)
    if (noLocal) recipient.forOwnMessages = undefined
    return recipient
  }
}

function join(one: Recipient | undefined, other: Recipient | undefined): Recipient | undefined {
  if (!one || !other) return one ?? other
  const qos = one.qos > other.qos ? one.qos : other.qos
  const retainAsPublished = one.retainAsPublished || other.retainAsPublished
  return new Recipient(
    one.session,
    qos,
    retainAsPublished,
    one.identifiers + other.identifiers,
    undefined,
    false,
  )
}

/** [MQTT-3.3.4-2] [MQTT-3.3.4-4] Overlapping subscriptions give one copy, at the highest QoS, with all identifiers. */
export function merge(one: Recipient | undefined, other: Recipient): Recipient {
  const merged = join(one, other) ?? other
  if (one) merged.forOwnMessages = join(one.forOwnMessages, other.forOwnMessages)
  return merged
}
