// Each of these must be called inside the supervisor's `inTurn`.
import { existsSync } from 'node:fs'
import { mkdir, rm, stat } from 'node:fs/promises'
import path from 'node:path'
import { UsersFile } from '../../access/users-file'
import { messageOf, toError } from '../../base/errors'
import { QUEUES_FOLDER } from '../../host/data-files'
import { fileNameFor, stateFolder } from '../../storage/folders'
import { renameWhenFree } from '../../storage/rename'
import { dataFolderOf } from '../process/launch'
import type { Supervisor } from '../supervisor'
import { copyState, copyUnusedData, filesBelow, whileUnused, type Folders } from './broker-files'
import { putBack, replaceFiles } from './replace-files'

export interface Backup {
  file: string
  bytes: number
  createdAt: number
}

export interface Replaced {
  /** The folders that hold what the broker had before. */
  keptIn: string[]
}

export interface Restored extends Replaced {
  /** When the backup was made. */
  createdAt: number
}

type Fingerprints = Record<string, string>

interface Predecessor {
  state: string
  /** Without it, the broker's own data stays. */
  data: string | undefined
  bridges: Fingerprints
}

function foldersOf(broker: Supervisor): Folders {
  if (broker.settings.configPath !== '') {
    throw new Error(
      'While "configPath" is set, the data, users and certificates are the files that your config names.',
    )
  }
  return { state: stateFolder(broker.userDir, broker.id), data: dataFolderOf(broker, broker.settings) }
}

const partsIn = (folder: string): Folders => ({
  state: path.join(folder, 'state'),
  data: path.join(folder, 'data'),
})

/** Beside the broker's own files, because the system's temporary folder may be in memory. */
async function withStaging<Result>(
  broker: Supervisor,
  use: (folder: string) => Promise<Result>,
): Promise<Result> {
  const folder = path.join(foldersOf(broker).state, '.staging')
  const remove = (): Promise<void> => rm(folder, { recursive: true, force: true })
  await remove()
  for (const part of Object.values(partsIn(folder))) await mkdir(part, { recursive: true, mode: 0o700 })
  return use(folder).finally(remove)
}

async function checkUsers(folder: string): Promise<void> {
  await new UsersFile(folder).load()
}

/** A running broker is stopped for it, and gets its old files back if it cannot start with the new ones. */
async function switchTo(broker: Supervisor, staged: Folders): Promise<Replaced> {
  const folders = foldersOf(broker)
  const hasData = (await filesBelow(staged.data)).length > 0
  const before = broker.state.name
  let kept: Partial<Folders> = {}
  await mkdir(folders.data, { recursive: true, mode: 0o700 })
  await broker.stop()
  try {
    const replace = (): Promise<Partial<Folders>> =>
      replaceFiles(folders, hasData ? staged : { state: staged.state })
    kept = await (hasData ? whileUnused(folders.data, replace) : replace())
    if (before === 'running') await broker.start()
  } catch (error) {
    await broker.stop()
    await putBack(folders, kept)
    throw error
  } finally {
    if (before !== 'stopped')
      await broker.start().catch((error: unknown) => broker.emit('fault', toError(error)))
  }
  return { keptIn: Object.values(kept).filter(Boolean) }
}

export async function backUp(broker: Supervisor, file: string): Promise<Backup> {
  try {
    return await withStaging(broker, async (folder) => {
      const [own, staged, createdAt] = [foldersOf(broker), partsIn(folder), Date.now()]
      // A backup that cannot be restored must not take the place of one that can.
      await checkUsers(own.state)
      if (broker.settings.persistence) {
        await (broker.state.name === 'running'
          ? broker.ask('copyData', staged.data)
          : copyUnusedData(own.data, staged.data))
      }
      await copyState(own.state, staged.state)
      await mkdir(path.dirname(file), { recursive: true, mode: 0o700 })
      await (await import('./archive.js')).pack(folder, file, createdAt)
      return { file, bytes: (await stat(file)).size, createdAt }
    })
  } catch (cause) {
    throw new Error(`No backup was made. ${messageOf(cause)}`, { cause })
  }
}

export async function restore(broker: Supervisor, file: string): Promise<Restored> {
  try {
    return await withStaging(broker, async (folder) => {
      const createdAt = await (await import('./archive.js')).unpack(file, folder)
      await checkUsers(partsIn(folder).state)
      return { createdAt, ...(await switchTo(broker, partsIn(folder))) }
    })
  } catch (cause) {
    throw new Error(`The restore failed, and nothing is lost. ${messageOf(cause)}`, { cause })
  }
}

/** Each queue goes to the bridge that is like its old one, unless several are. */
async function renameQueues(dataFolder: string, before: Fingerprints, now: Fingerprints): Promise<void> {
  const queueOf = (bridges: Fingerprints, print: string): string | undefined => {
    const [id, other] = Object.keys(bridges).filter((each) => bridges[each] === print)
    return id === undefined || other !== undefined
      ? undefined
      : path.join(dataFolder, QUEUES_FOLDER, fileNameFor(id))
  }
  for (const print of Object.values(now)) {
    const [from, to] = [queueOf(before, print), queueOf(now, print)]
    if (from && to && existsSync(from) && !existsSync(to)) await renameWhenFree(from, to)
  }
}

/** Gives a broker a copy of the files of one that has gone. */
export async function takeOver(broker: Supervisor, from: Predecessor): Promise<Replaced> {
  try {
    return await withStaging(broker, async (folder) => {
      const staged = partsIn(folder)
      await checkUsers(from.state)
      await copyState(from.state, staged.state)
      if (from.data !== undefined) await copyUnusedData(from.data, staged.data)
      await renameQueues(staged.data, from.bridges, broker.bridges.fingerprints)
      return switchTo(broker, staged)
    })
  } catch (cause) {
    throw new Error(`Taking the data over failed, and nothing is lost. ${messageOf(cause)}`, { cause })
  }
}
