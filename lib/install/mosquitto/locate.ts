import { readFile } from 'node:fs/promises'
import path from 'node:path'
import { messageOf, PermanentError } from '../../base/errors'
import { resolveUserPath } from '../../storage/folders'
import { exists, findPrograms, type Machine } from '../machine'
import type { Installation } from '../software'
import { probeBinary, TooOldError } from './binary'

type Candidate = Omit<Installation, 'version'>

export async function systemCandidates(machine: Machine): Promise<Candidate[]> {
  const binaries = await findPrograms(machine, 'mosquitto')
  return binaries.map((binary) => ({ binary, scope: 'global', environment: {} }))
}

/**
 * The ways to run a private copy. Its `spare` folder repeats libraries that the system had at the time. The
 * system's own get security fixes, so the spares come in only once those have gone, as in a new container.
 */
export function privateCandidates(machine: Machine, folder: string): [Candidate, ...Candidate[]] {
  if (machine.platform === 'win32') {
    return [{ binary: path.join(folder, 'mosquitto.exe'), scope: 'local', environment: {} }]
  }
  const loadingFrom = (...names: string[]): Candidate => ({
    binary: path.join(folder, 'mosquitto'),
    scope: 'local',
    environment: { LD_LIBRARY_PATH: names.map((name) => path.join(folder, name)).join(':') },
  })
  return [loadingFrom('lib'), loadingFrom('lib', 'spare')]
}

/** The first candidate that runs. One that does not counts as missing; one that is too old is an error. */
export async function firstThatRuns(
  machine: Machine,
  candidates: Candidate[],
): Promise<Installation | undefined> {
  let tooOld: TooOldError | undefined
  for (const candidate of candidates) {
    try {
      return await probeBinary(machine, candidate)
    } catch (error) {
      if (error instanceof TooOldError) tooOld ??= error
    }
  }
  if (tooOld) throw tooOld
  return undefined
}

/** The user named this binary, so no other takes its place. */
export async function locateCustom(machine: Machine, userDir: string, typed: string): Promise<Installation> {
  const onPath = /[\\/]/.test(typed) ? [] : await findPrograms(machine, typed)
  const binary = onPath[0] ?? resolveUserPath(userDir, typed)
  try {
    if (!(await exists(binary))) throw new Error(`${binary} does not exist.`)
    return await probeBinary(machine, { binary, scope: 'custom', environment: {} })
  } catch (cause) {
    if (cause instanceof PermanentError) throw cause
    throw new Error(
      `Correct the setting "binaryPath", or empty it to have Mosquitto found or installed: ${messageOf(cause)}`,
      { cause },
    )
  }
}

/**
 * Whether AppArmor keeps this binary from reading a config in the user folder, as on recent Ubuntu. Only root
 * can list the loaded profiles, so this goes by their files.
 */
export async function isConfined({ root }: Machine, binary: string): Promise<boolean> {
  const read = (file: string): Promise<string> => readFile(path.join(root, file), 'utf8').catch(() => '')
  if (binary !== path.join(root, 'usr/sbin/mosquitto')) return false
  if (!(await read('sys/module/apparmor/parameters/enabled')).startsWith('Y')) return false
  for (const name of ['mosquitto', 'usr.sbin.mosquitto']) {
    const profile = await read(`etc/apparmor.d/${name}`)
    const hasOwnRules = /^\s*[^#\s]/m.test(await read(`etc/apparmor.d/local/${name}`))
    const disabled = await exists(path.join(root, 'etc/apparmor.d/disable', name))
    if (profile !== '' && !/flags=.*complain/.test(profile) && !hasOwnRules && !disabled) return true
  }
  return false
}
