import type { OutgoingMessage } from './message'
import type { Outbox } from './publishing/outbox'
import type { Sender } from './publishing/sender-queue'
import { HungUpOn, Unsent } from './publishing/setbacks'

// An unconfirmed birth message is kept for the next connection, so that one which the broker hangs up on is found out.
const BIRTH: Sender = { waitsOffline: true }
const CLOSE: Sender = { waitsOffline: false }

/** Sends a connection's birth and close messages, ahead of all others. */
export class Announcements {
  private birth: 'due' | 'unconfirmed' | 'hung up on' = 'due'

  constructor(
    private readonly outbox: Outbox,
    private readonly warn: (message: string) => void,
  ) {}

  sendBirth(message: OutgoingMessage): void {
    const { birth } = this
    if (birth === 'unconfirmed') return
    // One connection goes without it, and that one lasts.
    this.birth = birth === 'due' ? 'unconfirmed' : 'due'
    if (birth === 'hung up on') return
    const settle = (error?: Error): void => {
      this.birth = error instanceof HungUpOn ? 'hung up on' : 'due'
      if (error && !(error instanceof Unsent)) this.warn(`The birth message was not sent: ${error.message}`)
    }
    this.outbox.add(message, BIRTH, settle, 'first')
  }

  sendClose(message: OutgoingMessage): Promise<void> {
    this.outbox.withdraw('The connection is closing.', BIRTH)
    return new Promise((resolve) => {
      const settle = (error?: Error): void => {
        if (error) this.warn(`The close message was not sent: ${error.message}`)
        resolve()
      }
      this.outbox.add(message, CLOSE, settle, 'first')
    })
  }
}
