import { rm } from 'node:fs/promises'
import path from 'node:path'
import { PermanentError } from '../../../base/errors'
import { findProgram, type Machine } from '../../machine'
import { attempt, lastWords, run, type CommandLine } from '../../programs'
import { runElevated } from './elevation'
import type { Action, Inquiry, PrivateSource, SystemSource } from './source'
import { chooseInstaller, fetchInstaller, pinnedVersion } from './windows-installer'

const OFFER_TIMEOUT_MS = 120_000

const isWindows = ({ platform }: Machine): Promise<boolean> => Promise.resolve(platform === 'win32')
const installerVersion = async (inquiry: Inquiry): Promise<string> => (await chooseInstaller(inquiry)).version

/** Running the installer needs administrator rights and starts a service. Unpacking it does neither. */
export const unpackedInstaller: PrivateSource = {
  name: 'a private copy from the official installer',
  suits: isWindows,
  offered: installerVersion,

  async fetch(work, copy) {
    const sevenZip = await findProgram(work.machine, '7z')
    if (!sevenZip)
      throw new PermanentError(
        'Unpacking the installer needs 7-Zip (winget install 7zip.7zip --source winget).',
      )
    const { file } = await fetchInstaller(work)
    work.progress('Unpacking Mosquitto')
    await run(work.machine, [sevenZip, 'x', '-y', `-o${copy}`, file], { signal: work.signal })
    await rm(path.join(copy, '$PLUGINSDIR'), { recursive: true, force: true })
  },
}

interface WindowsManager {
  program: string
  byHand: string
  /** Arguments that print the version on offer, and where it stands in the output. */
  search: string[]
  version: RegExp
  change(action: Action): string[]
}

function managerSource(manager: WindowsManager): SystemSource {
  const { program, byHand } = manager
  const command = async (machine: Machine, args: string[]): Promise<CommandLine> => {
    const pinned = pinnedVersion(machine)
    const file = (await findProgram(machine, program)) ?? program
    return [file, ...args, ...(pinned ? ['--version', pinned] : [])]
  }
  const offered = async ({ machine, signal }: Inquiry): Promise<string> => {
    const search = await command(machine, manager.search)
    const outcome = await attempt(machine, search, { signal, timeoutMs: OFFER_TIMEOUT_MS })
    const version = outcome.status === 0 ? manager.version.exec(outcome.stdout)?.[1] : undefined
    if (version === undefined) throw new Error(`${program} does not offer Mosquitto (${lastWords(outcome)}).`)
    return version
  }
  return {
    name: program,
    byHand,
    suits: async (machine) => machine.platform === 'win32' && !!(await findProgram(machine, program)),
    offered,
    async prepare(work, action) {
      work.progress(`Asking ${program} for Mosquitto`)
      const change = await command(work.machine, manager.change(action))
      return { version: await offered(work), apply: () => runElevated(work, change) }
    },
  }
}

// Without a source, winget also asks the Microsoft Store, and gives up if that cannot be reached.
const WINGET_PACKAGE = [
  ...['--id', 'EclipseFoundation.Mosquitto', '--exact'],
  ...['--source', 'winget', '--accept-source-agreements'],
]

const winget = managerSource({
  program: 'winget',
  byHand: 'winget install EclipseFoundation.Mosquitto --source winget',
  search: ['show', ...WINGET_PACKAGE],
  // The labels are in the user's language.
  version: /[:：]\s*(\d+\.\d+\.\d+)[a-z]?\s*$/m,
  change: (action) => [action, ...WINGET_PACKAGE, '--silent', '--accept-package-agreements'],
})

const chocolatey = managerSource({
  program: 'choco',
  byHand: 'choco install mosquitto',
  search: ['search', 'mosquitto', '--exact', '--limit-output'],
  version: /^mosquitto\|(\d+\.\d+\.\d+)/im,
  change: (action) => [action, 'mosquitto', '--yes', '--no-progress'],
})

const officialInstaller: SystemSource = {
  name: 'the official installer',
  byHand: 'run the installer from https://mosquitto.org/download/',
  suits: isWindows,
  offered: installerVersion,
  async prepare(work) {
    const { version, file } = await fetchInstaller(work)
    return { version, apply: () => runElevated(work, [file, '/S']) }
  },
}

export const WINDOWS_SYSTEM_SOURCES = [winget, chocolatey, officialInstaller]
