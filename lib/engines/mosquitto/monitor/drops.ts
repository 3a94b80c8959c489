import type { EngineEvent, EngineSettings } from '../../engine'
import type { QueueLimit } from '../budgets/plan'

export interface DropListeners {
  event(event: EngineEvent): void
  warn(message: string): void
}

/**
 * Reports the messages that Mosquitto drops from full queues. Its log names a client once, when the dropping
 * begins, and its counter is for all clients together, so a count is put down to the client named last.
 */
export class Drops {
  /** Meant for clients. What only topic tracking missed is not a loss. */
  count = 0
  /** Present while a budget holds the queues below their own limits. */
  queueLimit: QueueLimit | undefined
  private accountedFor = 0
  private clientId: string | undefined

  constructor(
    private readonly settings: EngineSettings,
    private readonly listeners: DropListeners,
  ) {}

  beganFor(clientId: string): void {
    this.clientId = clientId
    this.listeners.warn(`Messages for client ${clientId} are being dropped. ${this.reason}`)
  }

  beganForTracking(): void {
    this.listeners.warn(
      'Topic tracking fell behind and has missed messages, so "topics" and "get" may be out of date. ' +
        `Devices are not affected. Narrow "trackFilter", or give its queue more room than ${this.limits}.`,
    )
  }

  /** Takes Mosquitto's count of all drops so far. Returns whether it has risen. */
  update(total: number): boolean {
    const count = total - this.accountedFor
    if (count <= 0) return false
    this.accountedFor = total
    const { clientId, reason } = this
    if (clientId === undefined) {
      this.listeners.warn(`Topic tracking missed ${count} messages.`)
    } else {
      this.count += count
      this.listeners.event({ type: 'dropped', clientId, count, reason })
    }
    return true
  }

  private get limits(): string {
    if (this.queueLimit)
      return `its part of "${this.queueLimit.budget}" (${this.queueLimit.messages} messages)`
    const { configPath, maxQueuedMessages, maxQueuedBytes } = this.settings
    return configPath === ''
      ? `"maxQueuedMessages" (${maxQueuedMessages}) or "maxQueuedBytes" (${maxQueuedBytes})`
      : `max_queued_messages or max_queued_bytes in ${configPath}`
  }

  private get reason(): string {
    return `Its queue has reached ${this.limits}.`
  }
}
