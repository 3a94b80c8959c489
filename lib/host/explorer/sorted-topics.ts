import { Serial } from '../../base/serial'
import type { TopicIndex, TrackedTopic } from '../topic-index'
import { TimeSlices } from './time-slices'
import { topicSearch } from './search'
import { mergeTopics, sortTopics } from './topic-order'

async function keep(
  entries: TrackedTopic[],
  passes: (entry: TrackedTopic) => boolean,
): Promise<TrackedTopic[]> {
  const pace = new TimeSlices()
  const kept: TrackedTopic[] = []
  for (const entry of entries) {
    if (passes(entry)) kept.push(entry)
    if (pace.isDue(entry.topic.length)) await pace.rest()
  }
  return kept
}

/**
 * An index's topics in the order of the tree. It catches up when it is asked, so publishing pays nothing for
 * it. A list that it has handed out never changes, and can be walked over many turns.
 */
export class SortedTopics {
  private sorted: TrackedTopic[] = []
  private revision = 0
  /** The editor repeats its search every second. */
  private lastSearch: { text: string; found: TrackedTopic[] } | undefined
  private readonly turns = new Serial()

  constructor(private readonly index: TopicIndex) {}

  list(search = ''): Promise<readonly TrackedTopic[]> {
    return this.turns.run(async () => {
      if (this.revision !== this.index.revision) await this.catchUp()
      if (search.trim() === '') return this.sorted
      if (this.lastSearch?.text !== search) {
        const isWanted = topicSearch(search)
        this.lastSearch = { text: search, found: await keep(this.sorted, ({ topic }) => isWanted(topic)) }
      }
      return this.lastSearch.found
    })
  }

  private async catchUp(): Promise<void> {
    const added = this.index.addedAfter(this.revision)
    this.revision = this.index.revision
    const pace = new TimeSlices()
    const kept = await keep(this.sorted, ({ forgotten }) => !forgotten)
    this.sorted = await mergeTopics(kept, await sortTopics(added, pace), pace)
    this.lastSearch = undefined
  }
}
