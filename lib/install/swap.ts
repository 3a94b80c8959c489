// The part of an update during which the broker is down.
import { constants } from 'node:fs'
import { copyFile, mkdir, readdir, rm } from 'node:fs/promises'
import path from 'node:path'
import { messageOf } from '../base/errors'
import { renameWhenFree } from '../storage/rename'
import type { PrivateCopies } from './private-copies'
import type { Job, UpdateTarget } from './software'

const BACKUP_NAME = 'before-update'

export interface Swap {
  target: UpdateTarget
  job: Job
  /** Such as `Mosquitto 2.0.22`. */
  title: string
  /** How the names of the engine's data files start. The user chooses the folder, and may keep others there. */
  dataPrefix: string
}

async function dataFilesIn(folder: string, prefix: string): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true })
  return entries.filter((entry) => entry.isFile() && entry.name.startsWith(prefix)).map(({ name }) => name)
}

/** An engine sets aside a file that it cannot read and starts without it, which would pass for a success. */
async function refuseSetAsideData(backup: string, dataPrefix: string): Promise<void> {
  const saved = await readdir(backup)
  const names = await dataFilesIn(path.dirname(backup), dataPrefix)
  if (names.some((name) => name.includes('.damaged-') && !saved.includes(name))) {
    throw new Error('It could not read the saved data.')
  }
}

/** The copy is made after the stop, so that it holds the last save. Returns its folder. */
async function stopAndBackUp({ target, job, dataPrefix }: Swap): Promise<string | undefined> {
  job.signal.throwIfAborted()
  job.progress('Stopping the broker and backing up its data')
  await target.stop()
  const { dataFolder } = target
  if (dataFolder === undefined) return undefined
  const backup = path.join(dataFolder, BACKUP_NAME)
  const draft = `${backup}.tmp`
  try {
    await rm(draft, { recursive: true, force: true })
    await mkdir(draft, { recursive: true, mode: 0o700 })
    for (const name of await dataFilesIn(dataFolder, dataPrefix)) {
      await copyFile(path.join(dataFolder, name), path.join(draft, name), constants.COPYFILE_FICLONE)
    }
    await rm(backup, { recursive: true, force: true })
    await renameWhenFree(draft, backup)
    return backup
  } catch (cause) {
    await rm(draft, { recursive: true, force: true })
    throw new Error(
      `Nothing was updated, because the data could not be backed up (${messageOf(cause)}). Check that the disk has room.`,
      { cause },
    )
  }
}

/** By renaming, which works on a full disk too. */
async function restore(backup: string, dataPrefix: string): Promise<void> {
  const dataFolder = path.dirname(backup)
  const saved = await readdir(backup)
  for (const name of await dataFilesIn(dataFolder, dataPrefix)) {
    if (!saved.includes(name)) await rm(path.join(dataFolder, name))
  }
  for (const name of saved) await renameWhenFree(path.join(backup, name), path.join(dataFolder, name))
  await rm(backup, { recursive: true })
}

/** The draft becomes the current copy only after it has served a client, so a crash on the way rolls back too. */
export async function swapPrivateCopy(swap: Swap, copies: PrivateCopies, draft: string): Promise<void> {
  const { target, job, title, dataPrefix } = swap
  const backup = await stopAndBackUp(swap)
  job.progress(`Starting ${title}`)
  copies.onTrial = draft
  try {
    await target.start()
    if (backup !== undefined) await refuseSetAsideData(backup, dataPrefix)
    await copies.adopt(draft)
  } catch (cause) {
    job.progress('Rolling back')
    await target.stop()
    if (backup !== undefined) await restore(backup, dataPrefix)
    throw new Error(
      `${title} did not start, so the version before it is back, with its data: ${messageOf(cause)}`,
      { cause },
    )
  } finally {
    copies.onTrial = undefined
  }
}

/** What a package manager has done cannot be undone from here, so a failure only points to the backup. */
export async function swapSystemCopy(swap: Swap, upgrade: () => Promise<void>): Promise<void> {
  const backup = await stopAndBackUp(swap)
  await upgrade()
  swap.job.progress(`Starting ${swap.title}`)
  await swap.target.start().catch((cause: unknown) => {
    const data = backup === undefined ? '' : ` The data from before the update is in ${backup}.`
    throw new Error(
      `${swap.title} did not start, and only the system's package manager can bring back the version before it.` +
        `${data} The reason: ${messageOf(cause)}`,
      { cause },
    )
  })
}
