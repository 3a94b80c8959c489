// Tries each way to install Mosquitto that the scope allows, until a binary runs.
import { mkdtemp } from 'node:fs/promises'
import path from 'node:path'
import { PermanentError, toError } from '../../base/errors'
import type { InstallScope } from '../../settings/broker'
import type { Machine } from '../machine'
import type { PrivateCopies } from '../private-copies'
import type { Installation } from '../software'
import { probeBinary, refuseTooOld, TooOldError } from './binary'
import { firstThatRuns, privateCandidates, systemCandidates } from './locate'
import { privateSourceFor, systemSourcesFor } from './sources/choose'
import { DeclinedError } from './sources/elevation'
import type { PrivateSource, SystemSource, Work } from './sources/source'

interface InstallMethod {
  name: string
  install(work: Work): Promise<Installation>
}

/** A new private copy that has been seen to run, and is not yet the current one. */
export async function draftCopy(
  work: Work,
  source: PrivateSource,
  copies: PrivateCopies,
): Promise<{ draft: string; installation: Installation }> {
  const draft = await copies.draft()
  await source.fetch(work, draft)
  const [candidate] = privateCandidates(work.machine, draft)
  return { draft, installation: await probeBinary(work.machine, candidate) }
}

function privateWay(source: PrivateSource, copies: PrivateCopies): InstallMethod {
  return {
    name: source.name,
    async install(work) {
      const { draft, installation } = await draftCopy(work, source, copies)
      work.signal.throwIfAborted()
      await copies.adopt(draft)
      return installation
    },
  }
}

function systemWay(source: SystemSource): InstallMethod {
  return {
    name: source.name,
    async install(work) {
      const prepared = await source.prepare(work, 'install')
      if (prepared.version) refuseTooOld(`What ${source.name} offers`, prepared.version)
      await prepared.apply()
      const installation = await firstThatRuns(work.machine, await systemCandidates(work.machine))
      if (!installation)
        throw new Error('It reported success, but no Mosquitto that runs was found afterwards.')
      return installation
    },
  }
}

/** What to tell someone whose Mosquitto we cannot, or may not, install. */
export async function otherOptions(machine: Machine): Promise<string> {
  const [source] = await systemSourcesFor(machine)
  const byHand = source?.byHand ?? 'see https://mosquitto.org/download/'
  return `To install it by hand, for "installScope" auto or global: ${byHand}\nOr choose the embedded engine, which needs no install.`
}

function whyNoWay(scope: InstallScope): string {
  return scope === 'local'
    ? 'A private copy can be made only with apt, with apk, or on Windows.'
    : 'This machine has none of apt, dnf, yum, zypper, pacman, apk and Homebrew.'
}

export async function installMosquitto(
  work: Work,
  scope: InstallScope,
  copies: PrivateCopies,
): Promise<Installation> {
  const { machine } = work
  const privateSource = scope === 'global' ? undefined : await privateSourceFor(machine)
  const ways = [
    ...(privateSource ? [privateWay(privateSource, copies)] : []),
    ...(scope === 'local' ? [] : await systemSourcesFor(machine)).map(systemWay),
  ]
  const failures: { name: string; error: Error }[] = []
  for (const way of ways) {
    try {
      return await way.install({ ...work, scratch: await mkdtemp(path.join(work.scratch, 'try-')) })
    } catch (error) {
      work.signal.throwIfAborted()
      failures.push({ name: way.name, error: toError(error) })
      // The next way would show the same prompt, or fetch the same version.
      if (error instanceof DeclinedError || error instanceof TooOldError) break
    }
  }

  const tried = failures.map(({ name, error }) => `- Tried ${name}: ${error.message}`)
  const lines = ['Mosquitto could not be installed.', ...(ways.length > 0 ? tried : [whyNoWay(scope)])]
  // The supervisor repeats any other failure, and on Windows each repeat could raise a prompt.
  const mayPrompt = machine.platform === 'win32' && scope !== 'local'
  const final = mayPrompt || failures.every(({ error }) => error instanceof PermanentError)
  throw new (final ? PermanentError : Error)([...lines, await otherOptions(machine)].join('\n'))
}
