// The files of a data folder that belong to neither engine.
import { constants, existsSync, mkdirSync, readdirSync } from 'node:fs'
import { copyFile } from 'node:fs/promises'
import path from 'node:path'
import { LAST_ENGINE_FILE } from '../engines/last-engine'
import { copyDatabase } from '../storage/database-files'

export const QUEUES_FOLDER = 'bridges'
const QUEUE_FILE = 'queue.db'

/**
 * Call it after the engine's data has been copied. A message moves from the engine to a bridge's queue, so in
 * that order it may be copied twice, but is never missed.
 */
export async function copyHostData(dataFolder: string, target: string): Promise<void> {
  const queues = path.join(dataFolder, QUEUES_FOLDER)
  for (const bridge of existsSync(queues) ? readdirSync(queues) : []) {
    const [file, folder] = [path.join(queues, bridge, QUEUE_FILE), path.join(target, QUEUES_FOLDER, bridge)]
    if (!existsSync(file)) continue
    mkdirSync(folder, { recursive: true, mode: 0o700 })
    copyDatabase(file, path.join(folder, QUEUE_FILE))
  }
  const record = path.join(dataFolder, LAST_ENGINE_FILE)
  if (existsSync(record))
    await copyFile(record, path.join(target, LAST_ENGINE_FILE), constants.COPYFILE_FICLONE)
}
