import { mkdtemp, open, readdir, rm } from 'node:fs/promises'
import path from 'node:path'
import * as v from 'valibot'
import { PermanentError } from '../base/errors'
import { lockFolder } from '../storage/folder-lock'
import { ensureWritableFolder, packageFolder } from '../storage/folders'
import { readIfPresent, writePrivateFile } from '../storage/private-file'
import type { Job } from './software'

const FORMAT = 1
const copyName = v.optional(v.pipe(v.string(), v.regex(/^copy-\w+$/)))
const recordSchema = v.object({ current: copyName, previous: copyName })

function parseOrNothing(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** Otherwise a power cut could leave a record that names half-written files. */
async function flushToDisk(folder: string): Promise<void> {
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    const file = path.join(folder, entry.name)
    if (entry.isDirectory()) await flushToDisk(file)
    if (!entry.isFile()) continue
    const handle = await open(file, process.platform === 'win32' ? 'r+' : 'r')
    await handle.sync().finally(() => handle.close())
  }
}

/**
 * The copies of one program under the user folder. A copy counts only once `current.json` names it, and
 * whatever that file does not name is swept away, so an install that is cut short leaves nothing half done.
 */
export class PrivateCopies {
  /** Stands in for the current copy, for this broker alone, while an update proves it. */
  onTrial: string | undefined
  private readonly folder: string
  private readonly recordFile: string

  constructor(userDir: string, program: string) {
    this.folder = packageFolder(userDir, 'software', program)
    this.recordFile = path.join(this.folder, 'current.json')
  }

  /** The folder of the copy to run. */
  async current(): Promise<string | undefined> {
    if (this.onTrial !== undefined) return this.onTrial
    const { current } = await this.readRecord()
    return current && path.join(this.folder, current)
  }

  /** Waits for any other install, also of another process, and lends the work an empty scratch folder. */
  async exclusively<Result>(job: Job, work: (scratch: string) => Promise<Result>): Promise<Result> {
    await ensureWritableFolder(this.folder, 'Let the user who runs Node-RED write to it.')
    let lock = await lockFolder(this.folder)
    if (!lock) job.progress('Waiting for another install to finish')
    while (!lock) {
      job.signal.throwIfAborted()
      lock = await lockFolder(this.folder)
    }
    try {
      job.signal.throwIfAborted()
      await this.sweep()
      return await work(await mkdtemp(path.join(this.folder, 'scratch-')))
    } finally {
      await this.sweep().finally(() => lock.release())
    }
  }

  /** An empty folder for a new copy. Only inside `exclusively`. */
  draft(): Promise<string> {
    return mkdtemp(path.join(this.folder, 'copy-'))
  }

  /** Makes a draft the current copy. The one before it stays, since another broker may be running it. */
  async adopt(draft: string): Promise<void> {
    await flushToDisk(draft)
    const { current: previous } = await this.readRecord()
    const record = { format: FORMAT, current: path.basename(draft), previous }
    await writePrivateFile(this.recordFile, JSON.stringify(record))
  }

  /** A damaged record names no copy, which makes the next start install one. */
  private async readRecord(): Promise<v.InferOutput<typeof recordSchema>> {
    const saved = parseOrNothing(String(await readIfPresent(this.recordFile)))
    if (v.is(v.object({ format: v.number() }), saved) && saved.format > FORMAT) {
      throw new PermanentError(
        `The file ${this.recordFile} was written by a newer version of this package. ` +
          'It was left untouched. Update the package, or move the folder away.',
      )
    }
    return v.is(recordSchema, saved) ? saved : {}
  }

  private async sweep(): Promise<void> {
    const { current, previous } = await this.readRecord()
    for (const name of await readdir(this.folder)) {
      if (!/^(copy|scratch)-/.test(name) || name === current || name === previous) continue
      // Windows cannot delete a program that runs. A later sweep gets it.
      await rm(path.join(this.folder, name), { recursive: true, force: true }).catch(() => undefined)
    }
  }
}
