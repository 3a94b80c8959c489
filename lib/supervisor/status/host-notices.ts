import type { EngineNotice, NoticeName } from '../../engines/engine'
import type { NoticeChange } from '../../host/protocol'

// A notice that comes and goes, as at the edge of a budget, must not fill Node-RED's log.
const REPEAT_AFTER_MS = 60_000

const withoutFigures = (message: string): string => message.replace(/\d[\d.,]*/g, '')

interface NoticeListeners {
  changed(): void
  warn(message: string): void
}

/** The notices that a broker's process has raised and not cleared. */
export class HostNotices {
  private readonly standing = new Map<NoticeName, string>()
  private readonly warned = new Map<NoticeName, { wording: string; at: number }>()

  constructor(private readonly listeners: NoticeListeners) {}

  get all(): EngineNotice[] {
    return [...this.standing].map(([name, message]) => ({ name, message }))
  }

  apply({ name, message }: NoticeChange): void {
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

  /** For each new process. A loss happens once, so a restart after a crash must not hide it. */
  reset({ afterCrash }: { afterCrash: boolean }): void {
    for (const name of this.warned.keys()) {
      if (afterCrash && name === 'data-lost') continue
      this.standing.delete(name)
      this.warned.delete(name)
    }
  }
}
