import * as v from 'valibot'
import { messageOf } from '../../base/errors'
import { Serial } from '../../base/serial'
import { readIfPresent, writePrivateFile } from '../../storage/private-file'
import type { SessionFilter } from './routing'

const VERSION = 1

const recordSchema = v.object({
  version: v.literal(VERSION),
  filters: v.array(
    v.object({ filter: v.string(), nl: v.boolean(), rap: v.boolean(), granted: v.optional(v.number()) }),
  ),
})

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
  ) {}

  async load(): Promise<SessionFilter[]> {
    try {
      const bytes = await readIfPresent(this.file)
      if (!bytes) return []
      const saved: unknown = JSON.parse(bytes.toString())
      this.writable = !v.is(v.object({ version: v.pipe(v.number(), v.minValue(VERSION + 1)) }), saved)
      if (!this.writable) throw new Error('a newer version of the package wrote it')
      return v.parse(recordSchema, saved).filters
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

  private complain(verb: string, error: unknown): void {
    this.warn(
      `Cannot ${verb} ${this.file} (${messageOf(error)}). Filters that are no longer used may stay subscribed at the broker.`,
    )
  }
}
