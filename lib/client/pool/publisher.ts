import type { PublishSettings } from '../../settings/publish'
import type { Connection } from '../connection'
import { sizeOf, type OutgoingMessage, type Settle } from '../message'
import { Unsent, type Sender } from '../publishing/outbox'
import { tooLarge } from '../publishing/publish-packet'
import { limitMet, Tally } from '../publishing/queue-limits'
import { StoreAndForward, type StoreAndForwardOwner } from '../publishing/store-and-forward'
import type { LeaveReason, Member } from './member'

export type QueueSettings = Pick<PublishSettings, 'offline' | 'maxQueuedMessages' | 'maxQueuedBytes'>

export type PublisherListener = Required<Pick<StoreAndForwardOwner, 'refused' | 'warn' | 'changed'>>

/** The messages of one out node, from its input until the broker or the disk has them. */
export class Publisher implements Member, Sender {
  connection: Connection | undefined
  private settings: QueueSettings = { offline: 'error', maxQueuedMessages: 0, maxQueuedBytes: 0 }
  private listener: PublisherListener | undefined
  private stored: StoreAndForward | undefined
  private readonly inMemory = new Tally()

  /** `folder` is for its queue on disk. */
  constructor(private readonly folder: string) {}

  get waitsOffline(): boolean {
    return this.settings.offline !== 'error' || this.spooled > 0
  }

  get queued(): number {
    return this.inMemory.count + this.spooled
  }

  /** Why messages cannot be stored on disk. */
  get fault(): Error | undefined {
    return this.settings.offline === 'disk' ? this.stored?.fault : undefined
  }

  private get spooled(): number {
    return this.stored?.held.count ?? 0
  }

  configure(settings: QueueSettings, listener: PublisherListener): void {
    this.settings = settings
    this.listener = listener
    if (this.stored?.fault) this.stored = undefined
    // Messages left on disk go out even if the node no longer stores new ones.
    if (this.stored || (settings.offline !== 'disk' && !StoreAndForward.existsIn(this.folder))) return
    this.stored = new StoreAndForward(this.folder, {
      transmit: (message, settle) => this.transmit(message, settle),
      refused: (error, message) => this.listener?.refused(error, message),
      warn: (message) => this.listener?.warn(message),
      lost: (message) => {
        this.listener?.warn(message)
        this.connection?.broker?.reportLoss?.(message)
      },
      changed: () => this.listener?.changed(),
    })
  }

  /** Throws if the message cannot be taken, and otherwise settles exactly once. */
  publish(message: OutgoingMessage, settle: Settle): void {
    const size = sizeOf(message)
    this.admit(message, size)
    const { inMemory, stored, settings } = this
    this.listener?.changed()
    // While older messages wait on disk, a newer one queues behind them.
    if (stored && (settings.offline === 'disk' || this.spooled > 0)) {
      stored.add(message, size, settle)
      return
    }
    inMemory.add(size)
    this.transmit(message, (error) => {
      inMemory.remove(size)
      this.listener?.changed()
      settle(error)
    })
  }

  moveTo(connection: Connection): void {
    const before = this.connection
    this.connection = connection
    // What was published before a `disconnect` action still goes out, while the old connection closes.
    if (before?.state.name === 'connected' && !connection.options.autoConnect) return
    before?.withdraw(this, 'The node has changed its connection.')
  }

  leave(why: LeaveReason): void {
    const { connection } = this
    this.connection = undefined
    this.stored?.stop()
    const event = why === 'removed' ? 'The node was removed' : 'The flows stopped'
    if (connection?.state.name !== 'connected')
      connection?.withdraw(this, `${event} before the message could be sent.`)
  }

  async finish(): Promise<void> {
    await this.stored?.close()
    const left = this.spooled
    if (left > 0) this.listener?.warn(`${left} messages stay in ${this.folder} until this node runs again.`)
  }

  private admit({ payload }: OutgoingMessage, size: number): void {
    const { connection, settings } = this
    if (!connection) throw new Error('The node is closing, so the message was not sent.')
    if (payload.length > connection.maxPacketSize) throw tooLarge(size, connection.maxPacketSize)
    if (settings.offline === 'error' && connection.state.name !== 'connected') {
      const why = connection.lastError?.message ?? ''
      throw new Error(`Not connected to the broker, so the message was not sent. ${why}`.trim())
    }
    const held = this.inMemory.plus(this.stored?.held)
    const limit = limitMet(held, size, settings)
    if (limit) {
      throw new Error(
        `The queue is full (${held.count} messages, ${held.bytes} bytes), so the message was not sent. ` +
          `Check the connection, send less, or raise "${limit}".`,
      )
    }
  }

  private transmit(message: OutgoingMessage, settle: Settle): void {
    const { connection } = this
    const settleOrFollow: Settle = (error) => {
      const follows =
        error instanceof Unsent && this.connection && this.connection !== connection && this.waitsOffline
      if (follows) this.transmit(message, settle)
      else settle(error)
    }
    if (connection) connection.send(message, settleOrFollow, this)
    else settle(new Unsent('The node has closed.'))
  }
}
