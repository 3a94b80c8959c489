import type { BrokerSettings, InstallScope } from '../../settings/broker'
import { thisMachine, type Machine } from '../machine'
import { PrivateCopies } from '../private-copies'
import type { BrokerSoftware, CheckOptions, Installation, Job, UpdateInfo, UpdateTarget } from '../software'
import { installMosquitto, otherOptions } from './install'
import { firstThatRuns, isConfined, locateCustom, privateCandidates, systemCandidates } from './locate'
import { ReleaseFeed } from './releases'
import { privateSourceFor } from './sources/choose'
import { MosquittoUpdates } from './updates'

type Installed = Awaited<ReturnType<BrokerSoftware['install']>>

// The editor of @stfi/node-red-contrib-mqtt-broker saved the path of its own copy unasked, and that copy goes
// with the package. The user never chose it, so another may take its place.
const PREDECESSORS_COPY = /[\\/]node-red-contrib-mqtt-broker[\\/]+vendor[\\/]/i

/** Stops waiting when the job is called off. The work then ends by itself, as soon as that is safe. */
function unlessCalledOff<Result>(signal: AbortSignal, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(signal.reason as Error)
    signal.addEventListener('abort', giveUp)
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', giveUp))
  })
}

export class MosquittoSoftware implements BrokerSoftware {
  private readonly copies: PrivateCopies
  private readonly feed: ReleaseFeed
  private readonly updates: MosquittoUpdates

  constructor(
    private readonly settings: Pick<BrokerSettings, 'installScope' | 'binaryPath'>,
    private readonly userDir: string,
    private readonly machine: Machine = thisMachine(),
  ) {
    const copies = (this.copies = new PrivateCopies(userDir, 'mosquitto'))
    const feed = (this.feed = new ReleaseFeed(machine.environment))
    this.updates = new MosquittoUpdates({ machine, feed, copies, locate: () => this.locate() })
  }

  locate(): Promise<Installation | undefined> {
    const { binaryPath, installScope } = this.settings
    if (binaryPath === '') return this.locateIn(installScope)
    const custom = locateCustom(this.machine, this.userDir, binaryPath)
    return PREDECESSORS_COPY.test(binaryPath) ? custom.catch(() => this.locateIn(installScope)) : custom
  }

  async install(options: { scope?: InstallScope; requested: boolean }, job: Job): Promise<Installed> {
    const { machine, feed, copies } = this
    const { scope = this.settings.installScope, requested } = options
    const present = await this.usable(scope)
    if (present) return present
    if (!requested && /^(1|true|yes)$/i.test(machine.environment.SKIP_MOSQUITTO_INSTALL?.trim() ?? '')) {
      throw new Error(
        'Mosquitto is not installed, and SKIP_MOSQUITTO_INSTALL is set. Send the "install" command.\n' +
          (await otherOptions(machine)),
      )
    }
    const work = copies.exclusively(job, async (scratch) => {
      // The install that this one waited for may have done the job.
      const meanwhile = await this.usable(scope)
      if (meanwhile) return meanwhile
      const installation = await installMosquitto({ ...job, machine, feed, scratch }, scope, copies)
      job.progress(`Installed Mosquitto ${installation.version} as ${installation.binary}`)
      return { installation, alreadyInstalled: false }
    })
    return unlessCalledOff(job.signal, work)
  }

  checkUpdate(options: CheckOptions): Promise<UpdateInfo> {
    return this.updates.check(options)
  }

  update(target: UpdateTarget, job: Job): Promise<UpdateInfo> {
    return this.updates.update(target, job)
  }

  /** With `auto`, a private copy comes first: it is there because it was needed or wanted. */
  private async locateIn(scope: InstallScope): Promise<Installation | undefined> {
    const { machine } = this
    const copy = scope === 'global' ? undefined : await this.copies.current()
    const candidates = copy === undefined ? [] : [...privateCandidates(machine, copy)]
    for (const candidate of scope === 'local' ? [] : await systemCandidates(machine)) {
      const confined = scope === 'auto' && (await isConfined(machine, candidate.binary))
      if (!confined || !(await privateSourceFor(machine))) candidates.push(candidate)
    }
    return firstThatRuns(machine, candidates)
  }

  /** To an install, a binary that is too old or a wrong `binaryPath` is as good as none. */
  private async usable(scope: InstallScope): Promise<Installed | undefined> {
    const configured = scope === this.settings.installScope && this.settings.binaryPath !== ''
    const custom = configured ? await this.locate().catch(() => undefined) : undefined
    const installation = custom ?? (await this.locateIn(scope).catch(() => undefined))
    return installation && { installation, alreadyInstalled: true }
  }
}
