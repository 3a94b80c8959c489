import type { PublishSettings } from '../../settings/publish'
import { lockSharedFolder } from '../../storage/shared-folder-lock'
import type { Connection } from '../connection'
import { ownCopy, sizeOf, type OutgoingMessage, type Settle } from '../message'
import { KeptAlive, weigh } from '../publishing/kept-alive'
import { tooLarge } from '../publishing/publish-packet'
import { limitMet, Tally } from '../publishing/queue-limits'
import type { Sender } from '../publishing/sender-queue'
import { Unsent } from '../publishing/setbacks'
import { StoreAndForward, type StoreAndForwardOwner } from '../publishing/store-and-forward'
import type { LeaveReason, Member } from './member'

const REPEAT_WARNING_AFTER_MS = 60_000

export type QueueSettings = Pick<PublishSettings, 'offline' | 'maxQueuedMessages' | 'maxQueuedBytes'>

export type PublisherListener = Required<Pick<StoreAndForwardOwner, 'refused' | 'warn' | 'changed'>>

/** The messages of one out node, from its input until the broker or the disk has them. */
export class Publisher implements Member, Sender {
  connection: Connection | undefined
  /** Why the broker is putting its messages off. */
  delay: string | undefined
  private warnedAt = -Infinity
  private settings: QueueSettings = { offline: 'error', maxQueuedMessages: 0, maxQueuedBytes: 0 }
  private listener: PublisherListener | undefined
  private stored: StoreAndForward | undefined
  private readonly inMemory = new Tally()
  private readonly inputs = new KeptAlive()

  /** `folder` is for its queue on disk. */
  constructor(private readonly folder: string) {}

  get waitsOffline(): boolean {
    return this.settings.offline !== 'error' || this.spooled > 0
  }

  get isInCharge(): boolean {
    return this.spooled > 0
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
      lock: lockSharedFolder,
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

  /** Throws if the message cannot be taken, and otherwise settles exactly once. `settle` keeps `input` alive. */
  publish(message: OutgoingMessage, input: Record<string, unknown>, settle: Settle): void {
    const { inMemory, inputs, settings } = this
    let connection = this.connectionFor(message)
    // While older messages wait on disk, a newer one queues behind them.
    const stored = settings.offline === 'disk' || this.spooled > 0 ? this.stored : undefined
    if (!stored && message.qos === 0 && connection.sendAtOnce(message, this)) {
      settle()
      return
    }
    const size = sizeOf(message)
    this.listener?.changed()
    if (stored) {
      this.checkRoom(size)
      stored.add(ownCopy(message), size, settle)
      return
    }
    const weight = weigh(input, message.payload)
    this.checkRoom(size + inputs.growthBy(weight))
    inputs.count(weight, 1)
    inMemory.add(size)
    const copy = ownCopy(message)
    // Not by `transmit`, which makes a second function for each. Collecting garbage is much of a queue's cost.
    const sent: Settle = (error) => {
      if (this.connection && this.follows(error, connection)) {
        connection = this.connection
        connection.send(copy, sent, this)
        return
      }
      this.inMemory.remove(size)
      this.inputs.count(weight, -1)
      this.listener?.changed()
      settle(error)
    }
    connection.send(copy, sent, this)
  }

  delayed(reason: string | undefined): void {
    this.delay = reason
    this.listener?.changed()
    if (reason === undefined || performance.now() - this.warnedAt < REPEAT_WARNING_AFTER_MS) return
    this.warnedAt = performance.now()
    this.listener?.warn(reason)
  }

  moveTo(connection: Connection): void {
    const before = this.connection
    this.connection = connection
    this.delay = undefined
    before?.countSender(-1)
    connection.countSender(1)
    // What was published before a `disconnect` action still goes out, while the old connection closes.
    if (before?.state.name === 'connected' && !connection.options.autoConnect) return
    before?.withdraw(this, 'The node has changed its connection.')
  }

  leave(why: LeaveReason): void {
    const { connection } = this
    this.connection = undefined
    connection?.countSender(-1)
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

  /** Throws if there is none that could take the message. */
  private connectionFor(message: OutgoingMessage): Connection {
    const { connection, settings } = this
    if (!connection) throw new Error('The node is closing, so the message was not sent.')
    const { maxPacketSize } = connection
    if (message.payload.length > maxPacketSize) throw tooLarge(sizeOf(message), maxPacketSize)
    if (settings.offline === 'error' && connection.state.name !== 'connected') {
      const why = connection.lastError?.message ?? ''
      throw new Error(`Not connected to the broker, so the message was not sent. ${why}`.trim())
    }
    return connection
  }

  private checkRoom(size: number): void {
    const held = this.inMemory.plus(this.stored?.held)
    const { bytes } = this.inputs
    const limit = limitMet(held, size + bytes, this.settings)
    if (!limit) return
    const advice =
      bytes > 2 * held.bytes
        ? ` The rest of each msg takes ${bytes} bytes more: delete what is not sent.`
        : ''
    throw new Error(
      `The queue is full (${held.count} messages, ${held.bytes} bytes), so the message was not sent.${advice} ` +
        `Check the connection, send less, or raise "${limit}".`,
    )
  }

  private transmit(message: OutgoingMessage, settle: Settle): void {
    const { connection } = this
    const settleOrFollow: Settle = (error) => {
      if (this.connection && this.follows(error, connection)) this.transmit(message, settle)
      else settle(error)
    }
    if (connection) connection.send(message, settleOrFollow, this)
    else settle(new Unsent('The node has closed.'))
  }

  /** Whether a message that was given back goes on to the node's present connection. */
  private follows(error: Error | undefined, from: Connection | undefined): boolean {
    return error instanceof Unsent && this.connection !== from && this.waitsOffline
  }
}
