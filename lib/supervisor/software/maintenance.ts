import { softwareFor } from '../../engines/catalogue'
import { isWithin } from '../../base/clock'
import { messageOf } from '../../base/errors'
import type { BrokerSoftware, Installation, Job, UpdateInfo, UpdateTarget } from '../../install/software'
import type { BrokerSettings, InstallScope } from '../../settings/broker'
import { selfCheck } from './self-check'

// After the start itself, which matters more on a small machine.
const FIRST_CHECK_MS = 3_000
const MS_PER_MINUTE = 60_000

export interface MaintenanceListeners {
  /** Undefined when the job has ended. */
  progress(text: string | undefined): void
  /** A periodic check has news. */
  update(info: UpdateInfo): void
}

const news = (info: UpdateInfo | undefined): string =>
  JSON.stringify({ ...info, updated: undefined, checkedAt: undefined })

/** Looks after one broker's software: installs, updates, and the periodic check for them. */
export class Maintenance {
  /** What was last found or installed. */
  installation: Installation | undefined
  lastUpdateInfo: UpdateInfo | undefined
  /** The latest word from the install or update that is under way. */
  progress: string | undefined
  private job: AbortController | undefined
  private checks: AbortController | undefined
  private chosen: BrokerSoftware | undefined

  constructor(
    private readonly userDir: string,
    private readonly settings: () => BrokerSettings,
    private readonly listeners: MaintenanceListeners,
  ) {}

  get busy(): boolean {
    return this.job !== undefined
  }

  async locate(): Promise<Installation | undefined> {
    return (this.installation = await this.software.locate())
  }

  async install(options: {
    scope?: InstallScope
    requested: boolean
  }): ReturnType<BrokerSoftware['install']> {
    const installed = await this.runJob((job) => this.software.install(options, job))
    if (!this.installation) await this.locateQuietly()
    return installed
  }

  async update(broker: Omit<UpdateTarget, 'selfCheck'>): Promise<UpdateInfo> {
    try {
      const info = await this.runJob((job) => this.software.update({ ...broker, selfCheck }, job))
      return (this.lastUpdateInfo = info)
    } catch (error) {
      // The last thing located may be the version that was rolled back.
      await this.locateQuietly()
      throw error
    }
  }

  async checkUpdate(): Promise<UpdateInfo> {
    const { software } = this
    const info = await software.checkUpdate({ signal: new AbortController().signal, periodic: false })
    // A deploy may have chosen other software meanwhile.
    if (software === this.chosen) this.lastUpdateInfo = info
    return info
  }

  cancelJob(): void {
    this.job?.abort(new Error('It was called off, because the broker was told to stop.'))
  }

  /** Starts the periodic check, if the settings ask for one. */
  startChecks(): void {
    this.stopChecks()
    const { updateCheckEnabled, updateCheckInterval } = this.settings()
    if (!updateCheckEnabled) return
    const { signal } = (this.checks = new AbortController())
    const check = (): void => void this.checkQuietly(signal)
    const intervalMs = updateCheckInterval * MS_PER_MINUTE
    const checkedLately = this.lastUpdateInfo && isWithin(intervalMs, this.lastUpdateInfo.checkedAt)
    const first = checkedLately ? undefined : setTimeout(check, FIRST_CHECK_MS)
    const later = setInterval(check, intervalMs)
    signal.addEventListener('abort', () => {
      clearTimeout(first)
      clearInterval(later)
    })
  }

  stopChecks(): void {
    this.checks?.abort()
  }

  /** For new settings, which may mean other software. */
  forget(): void {
    this.installation = this.lastUpdateInfo = this.chosen = undefined
  }

  private get software(): BrokerSoftware {
    return (this.chosen ??= softwareFor(this.settings(), this.userDir))
  }

  /** For `status` only. The next start reports what is wrong. */
  private async locateQuietly(): Promise<void> {
    await this.locate().catch(() => undefined)
  }

  private async checkQuietly(signal: AbortSignal): Promise<void> {
    const before = news(this.lastUpdateInfo)
    const info = await this.software.checkUpdate({ signal, periodic: true }).catch((error: unknown) => ({
      installed: this.installation?.version ?? null,
      latest: null,
      updateAvailable: false,
      note: messageOf(error),
      checkedAt: Date.now(),
    }))
    if (signal.aborted) return
    this.lastUpdateInfo = info
    if (news(info) !== before) this.listeners.update(info)
  }

  private async runJob<Result>(work: (job: Job) => Promise<Result>): Promise<Result> {
    const job = (this.job = new AbortController())
    const show = (text: string | undefined): void => this.listeners.progress((this.progress = text))
    // A job that was called off may still be finishing a step that must not be cut short.
    const progress = (text: string): void => {
      if (this.job === job) show(text)
    }
    try {
      return await work({ progress, signal: job.signal })
    } finally {
      this.job = undefined
      show(undefined)
    }
  }
}
