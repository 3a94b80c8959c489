import { setTimeout as delay } from 'node:timers/promises'
import { TopicTree } from '../../mqtt/topic-tree'
import type { NetworkConnection } from '../network/network-connection'
import type { ReceivedPublish } from '../network/packets'
import { TopicNotes } from './routing'

// Some brokers look retained values up while they serve the next packets.
const LOOKUP_MS = 20
// They may also wait in the broker's queue, behind live messages.
const MAX_QUEUED_MS = 2_000

/** The retained values that one SUBSCRIBE makes the broker send. */
export interface Replay {
  topics: TopicNotes
  /** They are being waited for, so that they can be kept from subscriptions that have had them. */
  isAwaited: boolean
}

/**
 * Tells retained values from live messages where there are no subscription identifiers. The retain flag is not
 * enough, because some brokers set it on all. But a SUBSCRIBE replays each topic only once, and right away.
 */
export class Replays {
  private byPattern = new TopicTree<Replay[]>()
  private flagsLiveMessages = false
  /** Counts what shows that the broker may have more to send. */
  private arrivals = 0
  private replayedAt = 0

  /** `keepsFlag` tells the topics whose live messages have been asked to keep their retain flag. */
  constructor(
    private readonly network: NetworkConnection,
    private readonly keepsFlag: (topic: string) => boolean,
  ) {}

  expect(pattern: string, isAwaited: boolean): Replay {
    const replay = { topics: new TopicNotes(), isAwaited }
    const earlier = this.byPattern.get(pattern)?.filter((other) => other.isAwaited) ?? []
    this.byPattern.set(pattern, [...earlier, replay])
    return replay
  }

  /** After the SUBACK. Resolves when the broker has nothing more to send. */
  async finish(replay: Replay): Promise<void> {
    const startedAt = performance.now()
    for (let before; before !== this.arrivals && !this.flagsLiveMessages;) {
      before = this.arrivals
      await delay(LOOKUP_MS)
      await this.network.roundTrip()
      if (performance.now() - Math.max(startedAt, this.replayedAt) > MAX_QUEUED_MS) break
    }
    replay.isAwaited = false
  }

  /** `late` is probably a retained value, and `awaited` nearly for certain. */
  kindOf({ topic, retain, qos }: ReceivedPublish): 'live' | 'late' | 'awaited' {
    if (qos > 0) this.arrivals++
    if (!retain) return 'live'
    const replays = this.byPattern.matching(topic).flat()
    const replay =
      replays.find(({ isAwaited, topics }) => isAwaited && topics.note(topic)) ??
      replays.find(({ topics }) => topics.note(topic))
    if (!replay) {
      this.flagsLiveMessages ||= !this.keepsFlag(topic)
      return 'live'
    }
    if (!replay.isAwaited || this.flagsLiveMessages) return 'late'
    this.arrivals++
    this.replayedAt = performance.now()
    return 'awaited'
  }

  forget(): void {
    this.byPattern = new TopicTree()
  }
}
