import * as v from 'valibot'
import { isWithin } from '../../base/clock'
import { messageOf } from '../../base/errors'
import { addressFrom, download, type Download } from '../download'
import { releasesAmong } from '../versions'

// The project publishes tags, and no GitHub releases.
const TAGS = 'https://api.github.com/repos/eclipse-mosquitto/mosquitto/tags?per_page=100'
const MAX_PAGES = 10
const LIMITS = { maxBytes: 2 * 1024 * 1024, timeoutMs: 15_000 }
const SHORTEST_PAUSE_MS = 60_000
const LONGEST_PAUSE_MS = 24 * 60 * 60_000

const pageSchema = v.pipe(v.string(), v.parseJson(), v.array(v.object({ name: v.string() })))

interface Page {
  etag: string | null
  names: string[]
  next: string | undefined
}

export interface Releases {
  /** Newest first. After a problem, those from the last good answer. */
  versions: string[]
  problem?: string
}

/** A link that leaves the feed's own server is not followed. */
function nextPage(url: string, { headers }: Download): string | undefined {
  const link = /<([^>]+)>\s*;\s*rel="?next\b/.exec(headers.get('link') ?? '')?.[1]
  const next = link === undefined ? undefined : new URL(link, url)
  return next?.origin === new URL(url).origin ? next.href : undefined
}

/** How long the server wants to be left alone. Its times are read by its own clock, as ours may be wrong. */
function pauseMs({ status, headers }: Download): number {
  const retryAfter = headers.get('retry-after')
  const usedUp = headers.get('x-ratelimit-remaining') === '0'
  if (retryAfter === null && !usedUp && status !== 429) return 0
  const now = Date.parse(headers.get('date') ?? '') || Date.now()
  let until = Number(headers.get('x-ratelimit-reset')) * 1000
  if (retryAfter !== null) {
    until = /^\d+$/.test(retryAfter) ? now + Number(retryAfter) * 1000 : Date.parse(retryAfter)
  }
  return until > now ? Math.min(until - now, LONGEST_PAUSE_MS) : SHORTEST_PAUSE_MS
}

/** Mosquitto's list of releases. A page that has not changed is not sent again. */
export class ReleaseFeed {
  private pages = new Map<string, Page>()
  private pause = { at: 0, ms: 0 }

  constructor(private readonly environment: NodeJS.ProcessEnv) {}

  async read(signal: AbortSignal): Promise<Releases> {
    const problem = await this.refresh(signal).then(
      () => undefined,
      (error: unknown) => `Mosquitto's release list is not available: ${messageOf(error)}`,
    )
    signal.throwIfAborted()
    return { versions: releasesAmong([...this.pages.values()].flatMap(({ names }) => names)), problem }
  }

  /** Tags come in no useful order, so only the whole list tells which is the newest. */
  private async refresh(signal: AbortSignal): Promise<void> {
    const pages = new Map<string, Page>()
    let url: string | undefined = addressFrom(this.environment, 'MQTT_MANAGER_RELEASE_FEED', TAGS)
    while (url !== undefined && !pages.has(url)) {
      if (pages.size === MAX_PAGES) throw new Error(`It has more than ${MAX_PAGES} pages.`)
      const page = await this.readPage(url, signal)
      pages.set(url, page)
      url = page.next
    }
    this.pages = pages
  }

  private async readPage(url: string, signal: AbortSignal): Promise<Page> {
    this.refuseWhilePaused()
    const known = this.pages.get(url)
    const headers = { accept: 'application/json', ...(known?.etag && { 'if-none-match': known.etag }) }
    const answer = await download(url, { signal, headers, ...LIMITS })
    this.pause = { at: Date.now(), ms: pauseMs(answer) }
    if (answer.status === 304 && known) return { ...known, next: nextPage(url, answer) ?? known.next }
    if (answer.status !== 200) {
      this.refuseWhilePaused()
      throw new Error(`The server answered with status ${answer.status}.`)
    }
    const tags = v.safeParse(pageSchema, new TextDecoder().decode(answer.body))
    if (!tags.success) throw new Error('The answer is not a JSON list of tags.')
    const names = tags.output.map(({ name }) => name)
    return { etag: answer.headers.get('etag'), names, next: nextPage(url, answer) }
  }

  private refuseWhilePaused(): void {
    const { at, ms } = this.pause
    if (!isWithin(ms, at)) return
    throw new Error(`The server's rate limit holds until ${new Date(at + ms).toISOString()}.`)
  }
}
