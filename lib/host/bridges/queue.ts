import { setImmediate as nextTurn } from 'node:timers/promises'
import { messageOf } from '../../base/errors'
import type { Connection } from '../../client/connection'
import { ownCopy, sizeOf, type OutgoingMessage, type Settle } from '../../client/message'
import { limitMet, Tally, type Amount, type QueueLimits } from '../../client/publishing/queue-limits'
import type { Sender } from '../../client/publishing/sender-queue'
import { Unsent } from '../../client/publishing/setbacks'
import { StoreAndForward } from '../../client/publishing/store-and-forward'
import type { QoS } from '../../mqtt/message'
import { topicFault } from '../../mqtt/topics'
import { lockFolder } from '../../storage/folder-lock'
import { RetainSupport } from './retain-support'

export interface QueueListener {
  delivered(): void
  dropped(reason: string): void
  warn(message: string): void
  lost(message: string): void
  /** For what passes by itself, and so does not stay in the status. */
  note(message: string): void
}

export interface QueueOptions extends QueueLimits {
  /** Where messages of QoS 1 and 2 wait. Without one, they wait in memory. */
  folder?: string | undefined
  /** Messages that were queued under earlier mappings go at no more than this. */
  maxQos?: QoS
}

/** The messages on their way across a bridge in one direction, until the far side has acknowledged them. */
export class BridgeQueue {
  private readonly stored: StoreAndForward | undefined
  private readonly inMemory = new Tally()
  private readonly unsent: OutgoingMessage[] = []
  private readonly retainSupport = new RetainSupport((message) => this.listener.note(message))
  private readonly delays = new Map<Sender, string>()
  private readonly fromDisk = this.newSender()
  private readonly fromMemory = this.newSender()

  constructor(
    private readonly target: Connection,
    private readonly options: QueueOptions,
    private readonly listener: QueueListener,
  ) {
    if (options.folder === undefined) return
    this.stored = new StoreAndForward(options.folder, {
      // The broker's own lock keeps other containers out.
      lock: lockFolder,
      transmit: (message, settle) => this.transmit(message, settle, this.fromDisk),
      maySendFirst: () => target.state.name === 'connected',
      warn: (message) => listener.warn(message),
      lost: (message) => listener.lost(message),
    })
  }

  get held(): Amount {
    return this.inMemory.plus(this.stored?.held)
  }

  /** Why its file cannot be used. Messages then stay in their sender's charge. */
  get fault(): Error | undefined {
    return this.stored?.fault
  }

  /** Why the far side is putting messages off. */
  get delay(): string | undefined {
    return [...this.delays.values()][0]
  }

  /** Wait for this before adding anything. */
  async opened(): Promise<void> {
    await this.stored?.opened
  }

  /** Takes charge of a message. If that takes time, the promise tells when its sender may forget it. */
  add(message: OutgoingMessage): Promise<void> | undefined {
    const stored = message.qos > 0 ? this.stored : undefined
    if (stored?.fault) return this.relay(message)
    const size = sizeOf(message)
    if (!this.hasValidTopic(message) || !this.hasRoom(size)) return undefined
    if (stored) {
      return new Promise((resolve, reject) => {
        stored.add(ownCopy(message), size, (error) => (error ? reject(error) : resolve()))
      })
    }
    if (message.qos === 0 && this.sendAtOnce(message)) return undefined
    const copy = ownCopy(message)
    this.sendFromMemory(copy, size, (error) => {
      if (error instanceof Unsent) this.unsent.push(copy)
    })
    return undefined
  }

  /**
   * Leaves a message in its sender's charge until the far side has it. Rejects if it has to come again.
   * Such messages need no limit here, because the connection that they come by stops reading.
   */
  relay(message: OutgoingMessage): Promise<void> | undefined {
    if (message.qos === 0) return this.add(message)
    if (!this.hasValidTopic(message)) return undefined
    return new Promise((resolve, reject) => {
      const settle: Settle = (error) => (error instanceof Unsent ? reject(error) : resolve())
      this.sendFromMemory(ownCopy(message), sizeOf(message), settle)
    })
  }

  /** Stores all that was added, and resolves a turn later, by when its sender has been told so. */
  async flush(): Promise<void> {
    await this.stored?.flush()
    await nextTurn()
  }

  /** Closes the target too. Returns the messages that were only in memory, and have not been sent. */
  async close(options: { unsubscribe: boolean }): Promise<OutgoingMessage[]> {
    this.stored?.stop()
    // One that left now might not be acknowledged in time, and would be sent again after the next start.
    this.target.withdraw(this.fromDisk, 'The bridge has stopped.')
    await this.target.close(options)
    await this.stored?.close()
    return this.unsent
  }

  private newSender(): Sender {
    const sender: Sender = {
      waitsOffline: true,
      isInCharge: true,
      adapt: (message, handshake, hangUps) => this.retainSupport.adapt(message, handshake, hangUps),
      delayed: (reason) => {
        if (reason === undefined) this.delays.delete(sender)
        else this.delays.set(sender, reason)
        if (reason !== undefined) this.listener.note(reason)
      },
    }
    return sender
  }

  /** Returns whether the message has been dealt with. */
  private sendAtOnce(message: OutgoingMessage): boolean {
    try {
      if (!this.target.sendAtOnce(message, this.fromMemory)) return false
      this.listener.delivered()
    } catch (error) {
      this.listener.dropped(messageOf(error))
    }
    return true
  }

  private hasValidTopic({ topic }: OutgoingMessage): boolean {
    const fault = topicFault(topic)
    if (fault) this.listener.dropped(`With its new prefix, a topic ${fault}. Check the mappings.`)
    return !fault
  }

  private hasRoom(size: number): boolean {
    const limit = limitMet(this.held, size, this.options)
    if (limit) this.listener.dropped(`The queue is full. Raise "${limit}".`)
    return !limit
  }

  private sendFromMemory(message: OutgoingMessage, size: number, settle: Settle): void {
    this.inMemory.add(size)
    const sent: Settle = (error) => {
      this.inMemory.remove(size)
      settle(error)
    }
    this.transmit(message, sent, this.fromMemory)
  }

  private transmit(queued: OutgoingMessage, settle: Settle, sender: Sender): void {
    const { maxQos = 2 } = this.options
    const message = queued.qos > maxQos ? { ...queued, qos: maxQos } : queued
    const count: Settle = (error) => {
      if (!error) {
        this.retainSupport.delivered(message)
        this.listener.delivered()
      } else if (!(error instanceof Unsent)) this.listener.dropped(error.message)
      settle(error)
    }
    this.target.send(message, count, sender)
  }
}
