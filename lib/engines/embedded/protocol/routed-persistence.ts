import { Readable } from 'node:stream'
import { Persistence, type ClientRef, type PacketRef, type Subscription } from '../store/persistence'

const DONE = Promise.resolve(undefined)
const NONE = Promise.resolve<never[]>([])

// Aedes tells a client that its session is present only if the session has a subscription to restore.
const SESSION_PRESENT: Subscription[] = [{ topic: '$session', qos: 0 }]

/**
 * The store as Aedes is given it. Aedes would retain, queue and deliver a message in separate asynchronous
 * steps, and replay without flow control. The router does all that in one step, so those calls find nothing to do.
 */
export class RoutedPersistence extends Persistence {
  override storeRetained(): Promise<void> {
    return DONE
  }

  override createRetainedStreamCombi(): Readable {
    return Readable.from([])
  }

  /** Aedes passes refused filters too. The granted ones reach the router through `authorizeSubscribe`. */
  override addSubscriptions(): Promise<void> {
    return DONE
  }

  override subscriptionsByClient({ id }: ClientRef): Promise<Subscription[]> {
    return this.store.sessions.get(id)?.persistent ? Promise.resolve(SESSION_PRESENT) : NONE
  }

  override subscriptionsByTopic(): Promise<never[]> {
    return NONE
  }

  override outgoingStream(): Readable {
    return Readable.from([])
  }

  override outgoingClearMessageId({ id }: ClientRef, { messageId }: PacketRef): Promise<undefined> {
    this.store.sessions.get(id)?.acknowledge(messageId)
    return DONE
  }

  /** The id is all that is needed to know a repeat. It reaches the disk in the same commit as the message. */
  override incomingStorePacket({ id }: ClientRef, { messageId }: PacketRef): Promise<void> {
    this.store.sessions.get(id)?.addReceipt(messageId)
    return DONE
  }

  /** Aedes asks this for a refused client too, whose id may be another's. A clean session ends as a whole. */
  override cleanIncoming(): Promise<void> {
    return DONE
  }

  /** There are no other brokers, so no will is ever orphaned. */
  override streamWill(): Readable {
    return Readable.from([])
  }
}
