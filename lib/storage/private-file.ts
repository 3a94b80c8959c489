import { randomUUID } from 'node:crypto'
import { mkdir, open, readFile, rm } from 'node:fs/promises'
import path from 'node:path'
import { codeOf } from '../base/errors'
import { renameWhenFree } from './rename'

async function sync(file: string, flags: string, content?: string | Buffer): Promise<void> {
  const handle = await open(file, flags, 0o600)
  try {
    if (content !== undefined) await handle.writeFile(content)
    await handle.sync()
  } finally {
    await handle.close()
  }
}

/** Replaces a file with an owner-only one. A crash or power cut leaves the old content or the new, whole. */
export async function writePrivateFile(file: string, content: string | Buffer): Promise<void> {
  const folder = path.dirname(file)
  const draft = `${file}.${randomUUID()}.tmp`
  await mkdir(folder, { recursive: true, mode: 0o700 })
  try {
    await sync(draft, 'wx', content)
    await renameWhenFree(draft, file)
  } finally {
    await rm(draft, { force: true })
  }
  // Windows and some network file systems cannot sync a folder; the rename has happened all the same.
  await sync(folder, 'r').catch(() => undefined)
}

export async function readIfPresent(file: string): Promise<Buffer | undefined> {
  try {
    return await readFile(file)
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** Renames a damaged file so that it is out of the way but not lost, and returns its new path. */
export async function setAside(file: string): Promise<string> {
  const target = `${file}.damaged-${new Date().toISOString().replace(/[:.]/g, '-')}`
  await renameWhenFree(file, target)
  return target
}
