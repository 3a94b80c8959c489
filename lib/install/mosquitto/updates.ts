import { readFile } from 'node:fs/promises'
import { messageOf } from '../../base/errors'
import { CostlyAnswer } from '../costly-answer'
import type { Machine } from '../machine'
import type { PrivateCopies } from '../private-copies'
import type { CheckOptions, Installation, Job, UpdateInfo, UpdateTarget } from '../software'
import { swapPrivateCopy, swapSystemCopy } from '../swap'
import { isNewer, updateInfo } from '../versions'
import { draftCopy } from './install'
import type { ReleaseFeed } from './releases'
import { privateSourceFor, systemSourcesFor } from './sources/choose'
import type { Inquiry, Prepared, SystemSource, Work } from './sources/source'

const DATA_PREFIX = 'mosquitto.db'
const NOT_OURS = 'The binary named in "binaryPath" is yours to update.'
const NO_SOURCE = 'This machine has no package manager that could update Mosquitto.'

interface UpdateParts {
  machine: Machine
  feed: ReleaseFeed
  copies: PrivateCopies
  locate(): Promise<Installation | undefined>
}

/** What an update found on offer, and anything else to say of it. */
interface Attempt {
  installable?: string
  note?: string
}

async function haveSameBinary(first: Installation, second: Installation): Promise<boolean> {
  return (await readFile(first.binary)).equals(await readFile(second.binary))
}

/** Asks each source in turn. If none answers, the first one's failure stands for all. */
async function fromFirst<Answer>(
  sources: SystemSource[],
  ask: (source: SystemSource) => Promise<Answer>,
): Promise<Answer> {
  const failures: unknown[] = []
  for (const source of sources) {
    try {
      return await ask(source)
    } catch (error) {
      failures.push(error)
    }
  }
  throw failures.length > 0 ? failures[0] : new Error(NO_SOURCE)
}

function lagNote(latest: string | undefined, installable: string | undefined): string | undefined {
  if (!isNewer(latest, installable)) return undefined
  return `Mosquitto ${latest ?? ''} is out, but the newest that can be installed here is ${installable ?? ''}.`
}

/** Finds out about newer versions of Mosquitto, and moves a broker to one. */
export class MosquittoUpdates {
  private readonly offer = new CostlyAnswer<string>()

  constructor(private readonly parts: UpdateParts) {}

  async check(options: CheckOptions): Promise<UpdateInfo> {
    const { machine, feed } = this.parts
    const { versions, problem } = await feed.read(options.signal)
    const [latest] = versions
    const installation = await this.parts.locate()
    if (!installation || installation.scope === 'custom') {
      const note = installation ? NOT_OURS : 'Mosquitto is not installed.'
      return updateInfo(installation, { latest, notes: [problem, note] })
    }
    const { scope, version } = installation
    const mayFetchLists = !options.periodic && isNewer(latest, version)
    const offer = await this.offer.get([scope, version, latest].join(), options, () =>
      this.offered({ machine, feed, signal: options.signal }, scope, mayFetchLists),
    )
    const notes = [problem, offer.problem, lagNote(latest, offer.value)]
    return updateInfo(installation, { latest, installable: offer.value, notes })
  }

  async update(target: UpdateTarget, job: Job): Promise<UpdateInfo> {
    const { machine, feed, copies } = this.parts
    job.progress('Looking for a newer Mosquitto')
    const { versions, problem } = await feed.read(job.signal)
    const [latest] = versions
    const { before, installable, note } = await copies.exclusively(job, async (scratch) => {
      const before = await this.parts.locate()
      if (!before) throw new Error('Mosquitto is not installed. Send the "install" command first.')
      if (before.scope === 'custom') return { before, installable: undefined, note: NOT_OURS }
      const work = { ...job, machine, feed, scratch }
      const attempt =
        before.scope === 'local'
          ? await this.updatePrivate(work, target, before)
          : await this.updateSystem(work, target, before)
      return { before, ...attempt }
    })
    const after = await this.parts.locate()
    const notes = [note, problem, lagNote(latest, installable)]
    const updated = isNewer(after?.version, before.version)
    return { ...updateInfo(after, { latest, installable, notes }), updated }
  }

  private async offered(
    inquiry: Inquiry,
    scope: Installation['scope'],
    mayFetchLists: boolean,
  ): Promise<string> {
    const { machine, signal } = inquiry
    const source = await privateSourceFor(machine)
    let version =
      scope === 'local'
        ? await source?.offered(inquiry)
        : await fromFirst(await systemSourcesFor(machine), (each) => each.offered(inquiry))
    if (version === undefined && mayFetchLists && source?.offeredAfresh) {
      const job = { signal, progress: () => undefined }
      version = await this.parts.copies.exclusively(job, async (scratch) =>
        source.offeredAfresh?.({ ...inquiry, ...job, scratch }),
      )
    }
    if (version === undefined)
      throw new Error("This machine's package lists do not say what can be installed.")
    return version
  }

  private async updatePrivate(work: Work, target: UpdateTarget, before: Installation): Promise<Attempt> {
    const { copies } = this.parts
    const source = await privateSourceFor(work.machine)
    if (!source) throw new Error(NO_SOURCE)
    const { draft, installation } = await draftCopy(work, source, copies).catch((cause: unknown) => {
      throw new Error(`Nothing was updated: ${messageOf(cause)}`, { cause })
    })
    const { version } = installation
    // Distributions mend security flaws without changing the version.
    const rebuilt = version === before.version && !(await haveSameBinary(before, installation))
    if (!rebuilt && !isNewer(version, before.version)) return { installable: version }
    const swap = { target, job: work, title: `Mosquitto ${version}`, dataPrefix: DATA_PREFIX }
    await swapPrivateCopy(swap, copies, draft)
    return { installable: version, note: rebuilt ? `Another build of ${version} is now in use.` : undefined }
  }

  private async updateSystem(work: Work, target: UpdateTarget, before: Installation): Promise<Attempt> {
    const sources = await systemSourcesFor(work.machine)
    const prepared: Prepared = await fromFirst(sources, (source) => source.prepare(work, 'upgrade')).catch(
      (cause: unknown) => {
        const remedy = "Update Mosquitto with the system's own tools, then restart the broker."
        throw new Error(`Nothing was updated: ${messageOf(cause)} ${remedy}`, { cause })
      },
    )
    const { version } = prepared
    if (version === undefined) return { note: 'The package manager offers no Mosquitto.' }
    if (!isNewer(version, before.version)) return { installable: version }
    const swap = { target, job: work, title: `Mosquitto ${version}`, dataPrefix: DATA_PREFIX }
    await swapSystemCopy(swap, () => prepared.apply())
    const unchanged = (await this.parts.locate())?.version === before.version
    const note = `The package manager ran, but ${before.binary} is still version ${before.version}.`
    return { installable: version, note: unchanged ? note : undefined }
  }
}
