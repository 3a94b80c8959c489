import type { EngineSettings } from '../engines/engine'
import type { PackedMessage } from '../mqtt/message'
import { matches } from '../mqtt/filters'
import { TopicIndex, type IndexLimits, type TrackedValue } from './topic-index'

const SYSTEM_LIMITS: IndexLimits = { maxTopics: 1_000, maxBytes: 1024 * 1024 }
const EVICTION_WARNING_EVERY_MS = 60_000
const REMEDY = 'Raise "maxTrackedTopics" or "maxTrackedBytes", or narrow "trackFilter".'
const SYSTEM_REMEDY = 'This limit is fixed, and applies only to topics that start with $.'

type TrackingSettings = Pick<
  EngineSettings,
  'trackTopics' | 'trackFilter' | 'maxTrackedTopics' | 'maxTrackedBytes'
>

/** Tracks topics as the settings ask. `$` topics are kept apart, so that they push out no device's topic. */
export class Tracker {
  evicted = 0
  private warnedAt = -Infinity
  private readonly devices: TopicIndex
  private readonly system = new TopicIndex(SYSTEM_LIMITS, () =>
    this.noteEviction(SYSTEM_LIMITS, SYSTEM_REMEDY),
  )

  constructor(
    private readonly settings: TrackingSettings,
    private readonly warn: (message: string) => void,
    /** Its share of the memory budget. */
    maxMemoryBytes = Infinity,
  ) {
    const limits = {
      maxTopics: settings.maxTrackedTopics,
      maxBytes: settings.maxTrackedBytes,
      maxMemoryBytes,
    }
    this.devices = new TopicIndex(limits, () => this.noteEviction(limits, REMEDY))
  }

  get size(): number {
    return this.devices.size
  }

  record(message: PackedMessage): void {
    const { trackTopics, trackFilter } = this.settings
    if (!trackTopics) return
    if (message.topic.startsWith('$')) this.system.record(message)
    else if (matches(trackFilter, message.topic)) this.devices.record(message)
  }

  get(topic: string): TrackedValue | undefined {
    return this.indexFor(topic).get(topic)
  }

  topics(filter: string): string[] {
    return this.indexFor(filter).topics(filter).sort()
  }

  indexFor(topicOrFilter: string): TopicIndex {
    if (!this.settings.trackTopics) {
      throw new Error('Topic tracking is off. Turn on the setting "trackTopics" to use this command.')
    }
    return topicOrFilter.startsWith('$') ? this.system : this.devices
  }

  private noteEviction(
    { maxTopics, maxBytes, maxMemoryBytes = Infinity }: IndexLimits,
    remedy: string,
  ): void {
    this.evicted++
    const now = performance.now()
    if (now - this.warnedAt < EVICTION_WARNING_EVERY_MS) return
    this.warnedAt = now
    const budget = maxMemoryBytes < 2 * maxBytes ? ` It may also use only a quarter of "maxMemoryBytes".` : ''
    this.warn(
      `Topic tracking is full (${maxTopics} topics or ${maxBytes} bytes) and is evicting the topics that have ` +
        `been quiet the longest, ${this.evicted} so far. Messages are still delivered. ${remedy}${budget}`,
    )
  }
}
