import type { Properties } from './message'
import type { Handshake } from './network/network-connection'

const REPEAT_AFTER_MS = 60_000

/** Words what may happen with every message, and says it only now and then. */
export class MessageWarnings {
  private unmatchedAt = -Infinity
  private lastHandshake: Handshake | undefined

  constructor(private readonly warn: (message: string) => void) {}

  unmatched(topic: string, total: number): void {
    const now = performance.now()
    if (now - this.unmatchedAt < REPEAT_AFTER_MS) return
    this.unmatchedAt = now
    this.warn(
      `A message on ${topic.slice(0, 200)} matches no subscription, and was dropped (${total} so far). It may be ` +
        'for a filter that was given up, or the broker changes topics.',
    )
  }

  propertiesLeftOut(properties: Properties, handshake: Handshake): void {
    if (handshake === this.lastHandshake) return
    this.lastHandshake = handshake
    this.warn(
      `MQTT 5 properties are left out (${Object.keys(properties).join(', ')}). The broker did not accept MQTT 5. ` +
        'If that is as it should be, choose the older protocol in the connection.',
    )
  }
}
