import type { EngineNotice, NoticeName } from '../../engines/engine'
import type { NoticeChange } from '../../host/protocol'

// A notice that comes and goes, as at the edge of a budget, must not fill Node-RED's log.
const REPEAT_AFTER_MS = 60_000
const MAX_LOSSES = 20

const withoutFigures = (message: string): string => message.replace(/\d[\d.,]*/g, '')

interface NoticeListeners {
  changed(): void
  warn(message: string): void
}

/** The notices that a broker's process has raised and not cleared, and each loss of stored data. */
export class HostNotices {
  private readonly standing = new Map<NoticeName, string>()
  private readonly losses = new Set<string>()
  private readonly warned = new Map<NoticeName, { wording: string; at: number }>()

  constructor(private readonly listeners: NoticeListeners) {}

  get all(): EngineNotice[] {
    const losses = [...this.losses].map((message) => ['data-lost', message] as const)
    return [...losses, ...this.standing].map(([name, message]) => ({ name, message }))
  }

  apply({ name, message }: NoticeChange): void {
    if (name === 'data-lost' && message !== undefined) {
      this.addLoss(message)
      return
    }
    if (this.standing.get(name) === message) return
    const wasStanding = this.standing.has(name)
    if (message === undefined) this.standing.delete(name)
    else this.standing.set(name, message)
    this.listeners.changed()
    if (message === undefined) return
    const [wording, at] = [withoutFigures(message), performance.now()]
    const last = this.warned.get(name)
    if (last?.wording === wording && (wasStanding || at - last.at < REPEAT_AFTER_MS)) return
    this.warned.set(name, { wording, at })
    this.listeners.warn(message)
  }

  /** For each new process. Orphaned data is there whichever process runs. */
  reset(): void {
    for (const name of this.warned.keys()) {
      if (name === 'orphaned-data') continue
      this.standing.delete(name)
      this.warned.delete(name)
    }
  }

  /** A loss happens once, so it outlasts a crash, and ends only when the broker is stopped on purpose. */
  forgetLosses(): void {
    this.losses.clear()
  }

  private addLoss(message: string): void {
    if (this.losses.has(message)) return
    if (this.losses.size < MAX_LOSSES) this.losses.add(message)
    this.listeners.changed()
    this.listeners.warn(message)
  }
}
