import type { PackedMessage } from '../../../mqtt/message'
import type { Counters } from '../monitor/counters'
import type { Seen } from '../monitor/monitor'

// A change can take 2 s to show in the counters. With this, the save has a second left of the 5 s promised.
const DELAY_MS = 2_000

type Round = Record<'seenMessages' | 'unseenMessages' | 'unseenBytes' | 'retained' | 'subscriptions', number>

/**
 * Asks for a save soon after something that Mosquitto keeps has changed. Its own timer rewrites the whole
 * file whether or not anything has, which wears out SD cards.
 */
export class Autosave {
  private timer: NodeJS.Timeout | undefined
  private hasSessions = false
  private lastRound: Round | undefined
  private isOn = false

  constructor(private readonly save: () => void) {}

  /** Called once the retained values that were loaded from the file have gone by. */
  start(): void {
    this.isOn = true
    if (this.hasSessions) this.changed()
  }

  published({ topic, qos, retain }: PackedMessage): void {
    if ((retain || (qos > 0 && this.hasSessions)) && !topic.startsWith('$SYS/')) this.changed()
  }

  sessionChanged(): void {
    this.hasSessions = true
    this.changed()
  }

  /** Finds the changes that tracking does not see. No one counter shows every kind of publish. */
  counted(counters: Counters, seen: Seen): void {
    const now = {
      seenMessages: seen.messages,
      unseenMessages: counters.totals.messagesIn - seen.messages,
      unseenBytes: counters.payloadBytesIn - seen.payloadBytes,
      retained: counters.totals.retained,
      subscriptions: counters.subscriptions,
    }
    const before = this.lastRound ?? { ...now, unseenMessages: 0, unseenBytes: 0 }
    this.lastRound = now
    this.hasSessions ||= counters.offlineSessions > 0
    const hasChanged =
      now.unseenMessages > before.unseenMessages ||
      now.unseenBytes > before.unseenBytes ||
      (now.retained !== before.retained && now.seenMessages === before.seenMessages) ||
      (now.subscriptions !== before.subscriptions && this.hasSessions)
    if (hasChanged) this.changed()
  }

  changed(): void {
    if (!this.isOn) return
    this.timer ??= setTimeout(() => {
      this.timer = undefined
      this.save()
    }, DELAY_MS)
  }

  stop(): void {
    this.isOn = false
    clearTimeout(this.timer)
  }
}
