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

export function syncFile(file: string): Promise<void> {
  return sync(file, 'r+')
}

/** Renames a draft whose content is on disk already, in a way that outlasts a power cut. */
export async function putInPlace(draft: string, target: string): Promise<void> {
  await renameWhenFree(draft, target)
  // Windows and some network file systems cannot sync a folder; the rename has happened all the same.
  await sync(path.dirname(target), 'r').catch(() => undefined)
}

/** Replaces a file with an owner-only one. A crash or power cut leaves the old content or the new, whole. */
export async function writePrivateFile(file: string, content: string | Buffer): Promise<void> {
  const draft = `${file}.${randomUUID()}.tmp`
  await mkdir(path.dirname(file), { recursive: true, mode: 0o700 })
  try {
    await sync(draft, 'wx', content)
    await putInPlace(draft, file)
  } finally {
    await rm(draft, { force: true })
  }
}

export async function readIfPresent(file: string): Promise<Buffer | undefined> {
  try {
    return await readFile(file)
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** The present time, in a form that every file system allows in a name. */
export function timeForName(): string {
  return new Date().toISOString().replace(/[:.]/g, '-')
}

export function damagedName(file: string): string {
  return `${file}.damaged-${timeForName()}`
}

/** Renames a damaged file so that it is out of the way but not lost, and returns its new path. */
export async function setAside(file: string): Promise<string> {
  const target = damagedName(file)
  await renameWhenFree(file, target)
  return target
}
