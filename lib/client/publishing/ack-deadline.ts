import type { NetworkConnection } from '../network/network-connection'
import type { QueuedPublish } from './sender-queue'
import type { Unacknowledged } from './unacknowledged'

// All are shares of the timeout.
const CHECK_EVERY = 0.05
const PING_AFTER = 0.2
const WHEN_THROTTLED = 0.3
const MAX_LATENCY = 6
// MQTT 5 can say that it throttles, and sending again takes a new connection.
const FOR_MQTT5 = 2

const UNANSWERED_TO_SHOW_THROTTLING = 5
const MAX_DOUBLINGS = 7
const LATENCIES_TO_WAIT = 4
const LATENCY_DECAY = 0.99

interface DeadlineListener {
  overdue(entries: QueuedPublish[]): void
  /** The broker has not confirmed the release of old ids, and is no longer waited for. */
  released(): void
}

/**
 * Finds the messages that a broker has read and does not answer. Their time runs from when it has answered a ping
 * that followed them, so a slow link is not taken for a silent broker.
 */
export class AckDeadline {
  private timer: NodeJS.Timeout | undefined
  private isPinging = false
  private answeredAt = 0
  /** Near the longest that recent answers took. */
  private latencyMs = 0
  private releasingMs = 0

  constructor(
    private readonly network: NetworkConnection,
    private readonly unacknowledged: Unacknowledged,
    private readonly options: { timeoutMs: number; isMqtt5: boolean },
    private readonly listener: DeadlineListener,
  ) {}

  /** Watches until nothing is awaited. */
  start(): void {
    this.timer ??= setInterval(() => this.check(), this.options.timeoutMs * CHECK_EVERY)
  }

  stop(): void {
    clearInterval(this.timer)
    this.timer = undefined
  }

  answered({ sentAt }: QueuedPublish, now: number): void {
    this.answeredAt = now
    this.latencyMs = Math.max(now - sentAt, this.latencyMs * LATENCY_DECAY)
  }

  /** A message was answered twice, so the broker is slower than was thought. */
  answeredTwice(): void {
    this.latencyMs = Math.max(2 * this.latencyMs, this.options.timeoutMs)
  }

  private check(): void {
    const { unacknowledged, options } = this
    const checkMs = options.timeoutMs * CHECK_EVERY
    if (this.network.isPaused) return
    if (unacknowledged.isReleasing && (this.releasingMs += checkMs) >= options.timeoutMs) {
      unacknowledged.released()
      this.listener.released()
    }
    if (unacknowledged.inflightCount === 0 && !unacknowledged.isReleasing) this.stop()
    const pingBefore = performance.now() - options.timeoutMs * PING_AFTER
    const overdue = []
    for (const entry of unacknowledged.inflight) {
      if (entry.unansweredMs === undefined) {
        if (entry.sentAt <= pingBefore) this.ping()
      } else if ((entry.unansweredMs += checkMs) >= this.allowedMs(entry)) overdue.push(entry)
    }
    if (overdue.length > 0) this.listener.overdue(overdue)
  }

  private ping(): void {
    if (this.isPinging) return
    this.isPinging = true
    const pingedAt = performance.now()
    void this.network.roundTrip().then(() => {
      this.isPinging = false
      if (this.network.isClosed) return
      for (const entry of this.unacknowledged.inflight) if (entry.sentAt < pingedAt) entry.unansweredMs ??= 0
    })
  }

  private allowedMs({ sentAt, queue, silences }: QueuedPublish): number {
    const { timeoutMs, isMqtt5 } = this.options
    // A broker that throttles in silence answers a part of a burst at once, and the rest never.
    const isThrottled =
      this.answeredAt > sentAt &&
      (queue.pace.isSlowed || queue.unacknowledged >= UNANSWERED_TO_SHOW_THROTTLING)
    const share = isMqtt5 ? FOR_MQTT5 : isThrottled ? WHEN_THROTTLED : 1
    return Math.max(
      timeoutMs * share * 2 ** Math.min(silences?.count ?? 0, MAX_DOUBLINGS),
      LATENCIES_TO_WAIT * Math.min(this.latencyMs, timeoutMs * MAX_LATENCY),
    )
  }
}
