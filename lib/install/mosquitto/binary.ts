// Whether a file is a Mosquitto that we can run.
import { realpath } from 'node:fs/promises'
import path from 'node:path'
import lt from 'semver/functions/lt.js'
import { PermanentError } from '../../base/errors'
import type { Machine } from '../machine'
import { attempt, lastWords } from '../programs'
import type { Installation } from '../software'

const OLDEST_SUPPORTED = '2.0.0'
const PROBE_TIMEOUT_MS = 20_000
const WINDOWS_DLL_NOT_FOUND = 0xc0000135

export class TooOldError extends PermanentError {}

export function refuseTooOld(what: string, version: string): void {
  if (!lt(version, OLDEST_SUPPORTED)) return
  throw new TooOldError(
    `${what} is Mosquitto ${version}, and version 2.0 or later is needed. ` +
      'Install a newer one, or choose the embedded engine, which needs no install.',
  )
}

/** The snap's launcher adds a config of its own, and Mosquitto 2.1 empties its database on `-c FILE -h`. */
async function refuseSnap(binary: string): Promise<void> {
  const target = await realpath(binary).catch(() => binary)
  if (path.basename(target) !== 'snap') return
  throw new Error(`${binary} is a snap, which runs only with its own configuration.`)
}

/** Runs the binary to learn its version. Rejects with the reason if it is of no use. */
export async function probeBinary(
  machine: Machine,
  candidate: Omit<Installation, 'version'>,
): Promise<Installation> {
  const { binary, environment } = candidate
  await refuseSnap(binary)
  // Only -h works on every version, and its exit code differs between them.
  const outcome = await attempt(machine, [binary, '-h'], { environment, timeoutMs: PROBE_TIMEOUT_MS })
  const version = /^mosquitto version (\d+\.\d+)(\.\d+)?/m.exec(outcome.stdout)
  if (outcome.status === WINDOWS_DLL_NOT_FOUND) {
    throw new Error(`${binary} lacks a library. Install Microsoft's Visual C++ Redistributable.`)
  }
  if (!version) throw new Error(`${binary} did not answer as Mosquitto does: ${lastWords(outcome)}`)
  const installation = { ...candidate, version: `${version[1] ?? ''}${version[2] ?? '.0'}` }
  refuseTooOld(binary, installation.version)
  return installation
}
