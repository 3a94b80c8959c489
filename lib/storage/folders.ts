// Where the package keeps things, all under Node-RED's user folder so that they outlive upgrades.
import { mkdir, rm, writeFile } from 'node:fs/promises'
import { homedir } from 'node:os'
import path from 'node:path'
import { codeOf, messageOf } from '../base/errors'

/** Node ids are free text in a flow file, so anything that could mean something in a path is escaped. */
export function fileNameFor(nodeId: string): string {
  return nodeId.replace(/^\.|[^\w.-]/g, (character) => `~${character.charCodeAt(0).toString(16)}~`)
}

export function nodeIdOf(fileName: string): string {
  return fileName.replace(/~([\da-f]+)~/g, (_escape, code: string) => String.fromCharCode(parseInt(code, 16)))
}

/** A path from a setting. A relative one starts at the user folder, and `~` is the home folder. */
export function resolveUserPath(userDir: string, typed: string): string {
  return path.resolve(
    userDir,
    typed.replace(/^"(.*)"$/, '$1').replace(/^~(?=$|[\\/])/, () => homedir()),
  )
}

export function packageFolder(userDir: string, ...names: string[]): string {
  return path.resolve(userDir, 'mqtt-manager', ...names)
}

/** A broker's accounts, certificates and generated files. */
export function stateFolder(userDir: string, brokerId: string): string {
  return packageFolder(userDir, 'brokers', fileNameFor(brokerId))
}

/** A broker's retained values, sessions and queues. */
export function dataFolder(userDir: string, brokerId: string, persistenceLocation: string): string {
  return persistenceLocation === ''
    ? path.resolve(userDir, 'mqtt-broker-persistence', fileNameFor(brokerId))
    : resolveUserPath(userDir, persistenceLocation)
}

/** Creates an owner-only folder if there is none, and proves that it can be written to. */
export async function ensureWritableFolder(folder: string, remedy: string): Promise<void> {
  const probe = path.join(folder, `.write-test-${process.pid}`)
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 })
    await writeFile(probe, '')
    await rm(probe, { force: true })
  } catch (cause) {
    throw new Error(
      `Cannot write to the folder ${folder} (${codeOf(cause) ?? messageOf(cause)}). ${remedy}`,
      { cause },
    )
  }
}
