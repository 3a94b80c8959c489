// Puts other files in the place of a broker's own. Once the new ones are on its disk, the rest is renames, which
// the next start finishes if a crash comes between them.
import { existsSync } from 'node:fs'
import { mkdir, readdir, rm } from 'node:fs/promises'
import path from 'node:path'
import { putInPlace, syncFile, timeForName } from '../../storage/private-file'
import { renameWhenFree } from '../../storage/rename'
import { copyFiles, filesBelow, isOwn, PARTS, type Folders, type Part } from './broker-files'

const DRAFT = '.restore.tmp'
const UNDER_WAY = '.restore'
/** Within that: the new files before and after the old ones have made room, and the old ones. */
const [WAITING, ENTERING, OLD] = ['waiting', 'entering', 'old']

async function moveOwn(part: Part, from: string, to: string): Promise<void> {
  await mkdir(to, { recursive: true, mode: 0o700 })
  for (const name of await readdir(from)) {
    if (isOwn(part, name)) await renameWhenFree(path.join(from, name), path.join(to, name))
  }
}

/** Returns the folder in which the old files are kept, if a replacement was under way. */
async function finish(part: Part, folder: string): Promise<string | undefined> {
  const work = (name = ''): string => path.join(folder, UNDER_WAY, name)
  if (!existsSync(work())) return undefined
  if (existsSync(work(WAITING))) {
    await moveOwn(part, folder, work(OLD))
    await putInPlace(work(WAITING), work(ENTERING))
  }
  const keptIn = path.join(folder, `before-restore-${timeForName()}`)
  if (existsSync(work(OLD))) {
    await moveOwn(part, work(ENTERING), folder)
    await putInPlace(work(OLD), keptIn)
  }
  await rm(work(), { recursive: true })
  return keptIn
}

export async function finishReplacing(folders: Folders): Promise<Partial<Folders>> {
  return { data: await finish('data', folders.data), state: await finish('state', folders.state) }
}

async function writeDraft(source: string, folder: string): Promise<void> {
  const waiting = path.join(folder, DRAFT, WAITING)
  await rm(path.dirname(waiting), { recursive: true, force: true })
  await mkdir(waiting, { recursive: true, mode: 0o700 })
  const files = await filesBelow(source)
  await copyFiles(source, waiting, files)
  for (const file of files) await syncFile(path.join(waiting, file))
}

/** Of a broker that is not running. A part without a source stays. Returns where the old files are kept. */
export async function replaceFiles(folders: Folders, sources: Partial<Folders>): Promise<Partial<Folders>> {
  await finishReplacing(folders)
  const parts = PARTS.flatMap((part) => (sources[part] ? [[sources[part], folders[part]] as const] : []))
  try {
    for (const [source, folder] of parts) await writeDraft(source, folder)
    for (const [, folder] of parts) await putInPlace(path.join(folder, DRAFT), path.join(folder, UNDER_WAY))
  } finally {
    for (const [, folder] of parts) await rm(path.join(folder, DRAFT), { recursive: true, force: true })
  }
  return finishReplacing(folders)
}

/** Undoes `replaceFiles`, by renames alone, which work on a full disk too. */
export async function putBack(folders: Folders, kept: Partial<Folders>): Promise<void> {
  for (const part of PARTS) {
    if (!kept[part]) continue
    await mkdir(path.join(folders[part], UNDER_WAY), { mode: 0o700 })
    await putInPlace(kept[part], path.join(folders[part], UNDER_WAY, WAITING))
    const rejected = await finish(part, folders[part])
    if (rejected) await rm(rejected, { recursive: true })
  }
}
