import type { ByteString } from '../../../mqtt/bytes'
import { lowerQos, type QoS } from '../../../mqtt/message'
import type { StoredMessage } from './stored-message'

/** How a session is to be sent a message, as the subscriptions that it matched say. */
export interface DeliveryOptions {
  /** The highest that was granted. */
  readonly qos: QoS
  readonly retainAsPublished: boolean
  /** The Subscription Identifiers, as properties. */
  readonly identifiers: ByteString
  /** The filter, with its `$share/group/`, if the session was chosen as a member of that group. */
  readonly share: string | undefined
  /** A retained value that is sent because of a new subscription. */
  readonly replayed: boolean
}

/** A message on its way to one session. */
export class Delivery {
  readonly qos: QoS
  /** Set once it has been sent at QoS 1 or 2. */
  packetId = 0
  /** At QoS 2: the client has the message, and only PUBREL is left to send. */
  released = false

  constructor(
    /** Goes up with each message, and so gives a session's deliveries their order. */
    readonly id: number,
    readonly message: StoredMessage,
    readonly options: DeliveryOptions,
  ) {
    this.qos = lowerQos(message.qos, options.qos)
  }
}

export class QueueSize {
  count = 0
  bytes = 0

  add(count: number, bytes: number): void {
    this.count += count
    this.bytes += bytes
  }
}

/** Deliveries that have not been sent yet, in order. */
export abstract class Waiting {
  readonly live = new QueueSize()
  /** Counted apart, so that a subscriber to a million retained values gets them all, and what follows. */
  readonly replayed = new QueueSize()

  get count(): number {
    return this.live.count + this.replayed.count
  }

  get bytes(): number {
    return this.live.bytes + this.replayed.bytes
  }

  sizeFor({ replayed }: DeliveryOptions): QueueSize {
    return replayed ? this.replayed : this.live
  }

  abstract peek(): Delivery | undefined

  /** Removes the delivery that `peek` gave. */
  abstract shift(): void
}
