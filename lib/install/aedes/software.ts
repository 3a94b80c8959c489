import { readFile } from 'node:fs/promises'
import path from 'node:path'
import satisfies from 'semver/functions/satisfies.js'
import * as v from 'valibot'
import { messageOf } from '../../base/errors'
import { CostlyAnswer } from '../costly-answer'
import { exists, thisMachine, type Machine } from '../machine'
import { PrivateCopies } from '../private-copies'
import type { BrokerSoftware, CheckOptions, Installation, Job, UpdateInfo, UpdateTarget } from '../software'
import { swapPrivateCopy } from '../swap'
import { isNewer, updateInfo, type Findings } from '../versions'
import { aedesReleases, installAedes } from './npm'

const DATA_PREFIX = 'embedded.db'
const manifestSchema = v.pipe(v.string(), v.parseJson(), v.object({ version: v.string() }))

async function installationOf(binary: string, scope: Installation['scope']): Promise<Installation> {
  const manifest = await readFile(path.join(path.dirname(binary), 'package.json'), 'utf8')
  if (!(await exists(binary))) throw new Error(`${binary} is missing.`)
  return { binary, version: v.parse(manifestSchema, manifest).version, scope, environment: {} }
}

function bundledAedes(): Promise<Installation> {
  return installationOf(require.resolve('aedes'), 'bundled')
}

/** A patch release keeps the name of its entry file. */
function privateAedes(folder: string, bundled: Installation): Promise<Installation> {
  return installationOf(path.join(folder, 'node_modules/aedes', path.basename(bundled.binary)), 'local')
}

/** The engine is built on the insides of the Aedes that it is tested with, so only patch releases will do. */
function isPatchOf(bundled: Installation, version: string): boolean {
  return satisfies(version, `~${bundled.version}`)
}

function findingsAmong(releases: string[], bundled: Installation): Findings {
  const [latest] = releases
  const installable = releases.find((version) => isPatchOf(bundled, version))
  const beyondReach = isNewer(latest, installable ?? bundled.version)
  const note = `Aedes ${latest ?? ''} is more than a patch release, so it needs a newer version of this package.`
  return { latest, installable, notes: beyondReach ? [note] : [] }
}

/** The Aedes that came with the package, or a later patch release of it in a private folder. */
export class AedesSoftware implements BrokerSoftware {
  private readonly copies: PrivateCopies
  private readonly releases = new CostlyAnswer<string[]>()

  constructor(
    private readonly userDir: string,
    private readonly machine: Machine = thisMachine(),
  ) {
    this.copies = new PrivateCopies(userDir, 'aedes')
  }

  /** A private copy that is damaged, or that an upgrade of the package has overtaken, is passed over. */
  async locate(): Promise<Installation> {
    const bundled = await bundledAedes()
    const copy = await this.copies
      .current()
      .then((folder) => (folder === undefined ? undefined : privateAedes(folder, bundled)))
      .catch(() => undefined)
    return copy && isPatchOf(bundled, copy.version) && isNewer(copy.version, bundled.version) ? copy : bundled
  }

  async install(): ReturnType<BrokerSoftware['install']> {
    return { installation: await this.locate(), alreadyInstalled: true }
  }

  async checkUpdate(options: CheckOptions): Promise<UpdateInfo> {
    const { value, problem } = await this.askNpm(options)
    const findings = value ? findingsAmong(value, await bundledAedes()) : { notes: [problem] }
    return updateInfo(await this.locate(), findings)
  }

  async update(target: UpdateTarget, job: Job): Promise<UpdateInfo> {
    job.progress('Asking npm for a newer Aedes')
    const { value: releases, problem } = await this.askNpm({ signal: job.signal, periodic: false })
    if (!releases) throw new Error(`Nothing was updated: ${problem ?? ''}`)
    const findings = findingsAmong(releases, await bundledAedes())
    const { installable } = findings
    const before = await this.locate()
    if (installable !== undefined && isNewer(installable, before.version)) {
      await this.copies.exclusively(job, () => this.moveTo(installable, target, job))
    }
    const after = await this.locate()
    return { ...updateInfo(after, findings), updated: isNewer(after.version, before.version) }
  }

  private askNpm(options: CheckOptions): ReturnType<CostlyAnswer<string[]>['get']> {
    return this.releases.get('aedes', options, () =>
      aedesReleases(this.machine, this.userDir, options.signal),
    )
  }

  private async moveTo(version: string, target: UpdateTarget, job: Job): Promise<void> {
    const title = `Aedes ${version}`
    const folder = await this.copies.draft()
    try {
      job.progress(`Downloading ${title}`)
      await installAedes(this.machine, { userDir: this.userDir, folder, version }, job.signal)
      job.progress(`Checking that ${title} loses no message`)
      await target.selfCheck(await privateAedes(folder, await bundledAedes()))
    } catch (cause) {
      throw new Error(`Nothing was updated: ${messageOf(cause)}`, { cause })
    }
    await swapPrivateCopy({ target, job, title, dataPrefix: DATA_PREFIX }, this.copies, folder)
  }
}
