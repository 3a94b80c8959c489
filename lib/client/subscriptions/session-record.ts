import * as v from 'valibot'
import { messageOf } from '../../base/errors'
import { Serial } from '../../base/serial'
import { readIfPresent, setAside, writePrivateFile } from '../../storage/private-file'
import { wholeObjectsIn } from '../../storage/salvage/json'
import type { SessionFilter } from './routing'

const VERSION = 1

const filterSchema = v.object({
  filter: v.string(),
  nl: v.boolean(),
  rap: v.boolean(),
  granted: v.optional(v.number()),
})
const recordSchema = v.object({ version: v.literal(VERSION), filters: v.array(filterSchema) })
const CONSEQUENCE = 'Filters that are no longer used may stay subscribed at the broker.'

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/**
 * The filters that a lasting session holds. MQTT cannot ask for them, and without this a filter that was
 * changed while Node-RED was down would collect messages for good.
 */
export class SessionRecord {
  private readonly writes = new Serial()
  private latest: ReadonlyMap<string, SessionFilter> | undefined
  private writable = true

  constructor(
    private readonly file: string,
    private readonly warn: (message: string) => void,
    private readonly reportLoss: (message: string) => void,
  ) {}

  async load(): Promise<SessionFilter[]> {
    try {
      const bytes = await readIfPresent(this.file)
      if (!bytes) return []
      const saved = parseJson(bytes.toString())
      this.writable = !v.is(v.object({ version: v.pipe(v.number(), v.minValue(VERSION + 1)) }), saved)
      if (!this.writable) throw new Error('a newer version of the package wrote it')
      return v.is(recordSchema, saved) ? saved.filters : await this.salvage(bytes.toString())
    } catch (error) {
      this.complain('read', error)
      return []
    }
  }

  /** Of several calls in quick succession, only the last is written. */
  save(filters: ReadonlyMap<string, SessionFilter>): void {
    this.latest = filters
    void this.flush()
  }

  flush(): Promise<void> {
    return this.writes.run(async () => {
      const filters =
        this.latest &&
        [...this.latest.values()].map(({ filter, nl, rap, granted }) => ({ filter, nl, rap, granted }))
      this.latest = undefined
      if (!filters || !this.writable) return
      await writePrivateFile(this.file, JSON.stringify({ version: VERSION, filters })).catch(
        (error: unknown) => this.complain('write', error),
      )
    })
  }

  private async salvage(text: string): Promise<SessionFilter[]> {
    const filters = wholeObjectsIn(text, 'filter').filter((each) => v.is(filterSchema, each))
    const keptAs = await setAside(this.file)
    this.save(new Map(filters.map((each) => [each.filter, each])))
    this.reportLoss(
      `The record of a session's filters was damaged. It is kept as ${keptAs}, and ${filters.length} were salvaged from it. ${CONSEQUENCE}`,
    )
    return filters
  }

  private complain(verb: string, error: unknown): void {
    this.warn(`Cannot ${verb} ${this.file} (${messageOf(error)}). ${CONSEQUENCE}`)
  }
}
