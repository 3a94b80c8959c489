// Which files are a broker's own. The user chooses the data folder, and may keep others there.
import { constants, existsSync } from 'node:fs'
import { copyFile, mkdir, readdir } from 'node:fs/promises'
import path from 'node:path'
import { USERS_FILE } from '../../access/users-file'
import { DATABASE_NAMES, LAST_ENGINE_FILE } from '../../engines/last-engine'
import { copyHostData, QUEUES_FOLDER } from '../../host/data-files'
import { lockFolder } from '../../storage/folder-lock'

/** `state` is users, certificates and records of sessions. `data` is what the engine and the bridges have saved. */
export const PARTS = ['state', 'data'] as const
export type Part = (typeof PARTS)[number]
export type Folders = Record<Part, string>

const OWN_FOLDERS = { state: ['certificates', 'mosquitto', 'bridges'], data: [QUEUES_FOLDER] }
const OWN_PREFIXES = { state: [USERS_FILE], data: [LAST_ENGINE_FILE, ...Object.values(DATABASE_NAMES)] }
// The rest of Mosquitto's folder is generated at each start, and holds the node's own login and keys.
const GENERATED_OR_UNFINISHED = /^mosquitto\/(?!internal-name$|[^/]+\.json$)|\.tmp$/
// Those beside a database that it may need, to be read after a crash.
const DATABASE_SUFFIXES = ['', '-wal', '.new', '.last-good']

/** `file` is relative to its part's folder, with forward slashes. */
export function isOwn(part: Part, file: string): boolean {
  const [first = ''] = file.split('/')
  const isKnown =
    OWN_FOLDERS[part].includes(first) || OWN_PREFIXES[part].some((prefix) => first.startsWith(prefix))
  return isKnown && !file.includes('.damaged-')
}

/** Relative to the folder, with forward slashes. */
export async function filesBelow(folder: string): Promise<string[]> {
  const files: string[] = []
  for (const entry of existsSync(folder) ? await readdir(folder, { withFileTypes: true }) : []) {
    if (!entry.isDirectory()) files.push(entry.name)
    else
      files.push(...(await filesBelow(path.join(folder, entry.name))).map((file) => `${entry.name}/${file}`))
  }
  return files
}

export async function copyFiles(from: string, to: string, files: string[]): Promise<void> {
  for (const file of files) {
    await mkdir(path.dirname(path.join(to, file)), { recursive: true, mode: 0o700 })
    await copyFile(path.join(from, file), path.join(to, file), constants.COPYFILE_FICLONE)
  }
}

/** Safe while the broker runs, because each of these files is only ever replaced whole. */
export async function copyState(stateFolder: string, target: string): Promise<void> {
  const files = await filesBelow(stateFolder)
  const wanted = files.filter((file) => isOwn('state', file) && !GENERATED_OR_UNFINISHED.test(file))
  await copyFiles(stateFolder, target, wanted)
}

export async function whileUnused<Result>(dataFolder: string, task: () => Promise<Result>): Promise<Result> {
  const lock = await lockFolder(dataFolder)
  if (!lock) throw new Error(`Another broker is using the folder ${dataFolder}. Stop that one first.`)
  return task().finally(() => lock.release())
}

export async function copyUnusedData(dataFolder: string, target: string): Promise<void> {
  if (!existsSync(dataFolder)) return
  const names = Object.values(DATABASE_NAMES).flatMap((name) => DATABASE_SUFFIXES.map((end) => name + end))
  await whileUnused(dataFolder, async () => {
    await mkdir(target, { recursive: true, mode: 0o700 })
    await copyFiles(
      dataFolder,
      target,
      names.filter((name) => existsSync(path.join(dataFolder, name))),
    )
    await copyHostData(dataFolder, target)
  })
}
