// A system-wide install on Linux or macOS, by any of the package managers.
import path from 'node:path'
import { PermanentError } from '../../../base/errors'
import { exists, findProgram, type Machine } from '../../machine'
import { attempt, failure, lastWords, run, type CommandLine } from '../../programs'
import { offeredBy, type PackageManager } from './package-managers'
import type { SystemSource, Work } from './source'

const SERVICE_LEFT_RUNNING = 97
// Homebrew may have to compile.
const PATIENCE_MS = 60 * 60_000

const SYSTEMD = {
  isRunning: ['systemctl', 'is-active', 'mosquitto'],
  stop: ['systemctl', 'stop', 'mosquitto'],
  disable: ['systemctl', 'disable', 'mosquitto'],
} as const

const SYSTEM_V = {
  isRunning: ['service', 'mosquitto', 'status'],
  stop: ['service', 'mosquitto', 'stop'],
  disable: ['update-rc.d', 'mosquitto', 'disable'],
} as const

/** The words to put before a command to run it as root. With -n, these fail where they would ask. */
async function rootPrefix({ machine, signal }: Work): Promise<string[]> {
  if (machine.isRoot) return []
  const program = (await findProgram(machine, 'sudo')) ?? (await findProgram(machine, 'doas'))
  if (program === undefined) throw new PermanentError('It needs root, and this machine has no sudo.')
  const outcome = await attempt(machine, [program, '-n', 'true'], { signal })
  if (outcome.status === 0) return [program, '-n']
  throw new PermanentError(
    `It needs root, which this user cannot get without a password (${lastWords(outcome)}).`,
  )
}

async function withPath(machine: Machine, [program, ...args]: CommandLine): Promise<string[]> {
  return [(await findProgram(machine, program)) ?? program, ...args]
}

/** What undoes the package's start of its service. A service that ran before is the user's, and is left alone. */
async function serviceCleanup({ machine, signal }: Work): Promise<CommandLine[]> {
  const init = (await exists(path.join(machine.root, 'run/systemd/system'))) ? SYSTEMD : SYSTEM_V
  const before = await attempt(machine, init.isRunning, { signal }).catch(() => undefined)
  if (before?.status === 0) return []
  const wasInstalled = await exists(path.join(machine.root, 'usr/sbin/mosquitto'))
  return wasInstalled ? [init.stop] : [init.stop, init.disable]
}

const quoted = (words: string[]): string =>
  words.map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(' ')

/** One script that holds its output back, so that it runs to its end even if Node-RED exits meanwhile. */
function scriptFor(install: string[], cleanup: string[][]): string {
  return [
    `output=$(${quoted(install)} 2>&1); status=$?`,
    ...cleanup.map((command) => `${quoted(command)} >/dev/null 2>&1 || left=${SERVICE_LEFT_RUNNING}`),
    `printf '%s\\n' "$output"`,
    '[ $status = 0 ] && exit ${left:-0}; exit $status',
  ].join('\n')
}

export function systemSource(manager: PackageManager): SystemSource {
  const { program, variables = {} } = manager
  return {
    name: program,
    byHand: manager.byHand,
    suits: async (machine) =>
      manager.platforms.includes(machine.platform) && !!(await findProgram(machine, program)),
    offered: (inquiry) => offeredBy(inquiry, manager.offer),

    async prepare(work, action) {
      const { machine, signal } = work
      const asRoot = manager.needsRoot ? await rootPrefix(work) : []
      // sudo drops the caller's variables.
      const assignments = Object.entries(variables).map(([name, value]) => `${name}=${value}`)
      const start = [...asRoot, '/usr/bin/env', ...assignments, ...(await withPath(machine, [program]))]
      const command = (args: string[]): CommandLine => [...start, ...args] as [string, ...string[]]

      if (manager.refresh) {
        work.progress('Reading the package lists')
        // One broken repository fails this step, and need not be the one that has Mosquitto.
        await attempt(machine, command(manager.refresh), { signal })
      }
      const version = await offeredBy(work, manager.offer).catch(() => undefined)
      if (action === 'upgrade' && manager.download) {
        work.progress('Downloading Mosquitto')
        await run(machine, command(manager.download), { signal, name: program })
      }

      const apply = async (): Promise<void> => {
        const cleanup: string[][] = []
        for (const step of manager.startsService ? await serviceCleanup(work) : []) {
          cleanup.push([...asRoot, ...(await withPath(machine, step))])
        }
        signal.throwIfAborted()
        work.progress(`Installing Mosquitto with ${program}`)
        const script = scriptFor([...command(manager[action])], cleanup)
        const outcome = await attempt(machine, ['/bin/sh', '-c', script], {
          name: program,
          timeoutMs: PATIENCE_MS,
        })
        if (outcome.status === SERVICE_LEFT_RUNNING) {
          work.progress("The system's Mosquitto service could not be turned off, and may hold port 1883")
        } else if (outcome.status !== 0) throw failure(program, outcome)
      }
      return { version, apply }
    },
  }
}
