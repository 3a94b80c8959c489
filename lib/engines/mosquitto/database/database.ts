import { lstat, readFile, rm } from 'node:fs/promises'
import path from 'node:path'
import { codeOf, messageOf } from '../../../base/errors'
import type { PackedMessage } from '../../../mqtt/message'
import { topicFault } from '../../../mqtt/topics'
import { damagedName, readIfPresent, setAside, writePrivateFile } from '../../../storage/private-file'
import { retainedIn, sessionsIn, withRetained, type MosquittoSession } from './format'
import { damageOf, goodCopyInstead, NOTHING_LEFT, recover, type Recovery } from './recovery'

export const DATABASE_NAME = 'mosquitto.db'
// How far the last good copy may fall behind while the broker runs.
const COPY_EVERY_MS = 5 * 60_000

interface LatestSave {
  source: string
  bytes: Buffer | undefined
  /** The last good copy, as it is now. */
  copy: Buffer | undefined
  damage: string | undefined
}

/** Mosquitto takes a file that it cannot read for an absent one, and then saves over it. */
async function read(file: string): Promise<Buffer | undefined> {
  try {
    return await readIfPresent(file)
  } catch (cause) {
    const remedy = 'Let the user who runs Node-RED read it, or choose another "persistenceLocation".'
    throw new Error(`Cannot read ${file} (${codeOf(cause) ?? messageOf(cause)}). ${remedy}`, { cause })
  }
}

async function readIfWhole(file: string): Promise<Buffer | undefined> {
  const bytes = await read(file)
  return bytes && damageOf(bytes) === undefined ? bytes : undefined
}

/** Looks after mosquitto.db while Mosquitto is not using it, and keeps a last good copy beside it. */
export class Database {
  readonly file: string
  private readonly goodCopy: string
  private readonly unloadable: Buffer[] = []
  private copiedAt = 0

  constructor(
    folder: string,
    private readonly warn: (message: string) => void,
    private readonly reportLoss = warn,
  ) {
    this.file = path.join(folder, DATABASE_NAME)
    this.goodCopy = `${this.file}.last-good`
  }

  /** Leaves a file that Mosquitto can load, or none. */
  async repair(): Promise<void> {
    const { source, bytes, copy, damage } = await this.inspect()
    if (damage !== undefined) {
      await this.replace(bytes && source, damage, recover(bytes, copy))
      // The next save would take the place of what is left in it.
      if (copy && damageOf(copy) !== undefined) await setAside(this.goodCopy)
    } else if (bytes && (source !== this.file || (await lstat(source)).isSymbolicLink())) {
      // 2.1 does not follow a link, and would start empty.
      await writePrivateFile(this.file, bytes)
    }
  }

  /** For a file that hangs together. Tries the last good copy, then what can be salvaged, then nothing. */
  async replaceUnloadable(): Promise<void> {
    const [bytes, good] = await Promise.all([read(this.file), readIfWhole(this.goodCopy)])
    if (bytes) this.unloadable.push(bytes)
    const isUntried = ({ bytes: next }: Recovery): boolean =>
      !this.unloadable.some((each) => next?.equals(each))
    const choices = [...(good ? [goodCopyInstead(good)] : []), recover(this.unloadable[0], undefined)]
    await this.replace(this.file, 'Mosquitto could not load it', choices.find(isUntried) ?? NOTHING_LEFT)
  }

  /** Safe while Mosquitto runs, because a save replaces the file whole. A failure is only reported. */
  async keepGoodCopy(save = this.file): Promise<void> {
    this.copiedAt = performance.now()
    try {
      const bytes = await read(save)
      const copy = bytes && (await read(this.goodCopy))
      if (!bytes || copy?.equals(bytes) || damageOf(bytes, copy) !== undefined) return
      await writePrivateFile(this.goodCopy, bytes)
    } catch (error) {
      this.warn(`Cannot keep a copy of Mosquitto's saved data: ${messageOf(error)}`)
    }
  }

  async copyTo(folder: string): Promise<void> {
    const bytes = await readIfWhole(this.file)
    if (!bytes) throw new Error('Mosquitto could not save its data. Check that the disk has room.')
    await writePrivateFile(path.join(folder, DATABASE_NAME), bytes)
  }

  async refreshGoodCopy(): Promise<void> {
    if (performance.now() - this.copiedAt >= COPY_EVERY_MS) await this.keepGoodCopy()
  }

  /** Undefined if Mosquitto has saved nothing here. It needs no Mosquitto, and changes no file. */
  async readRetained(): Promise<PackedMessage[] | undefined> {
    const { bytes, copy, damage } = await this.inspect()
    if (damage === undefined) return bytes && retainedIn(bytes)
    const recovery = recover(bytes, copy)
    const outcome = recovery.bytes ? recovery.outcome : 'No retained values come from it.'
    this.reportLoss(`${this.file} is damaged (${damage}). ${outcome}`)
    return recovery.bytes && retainedIn(recovery.bytes)
  }

  async readSessions(): Promise<MosquittoSession[]> {
    const bytes = await readIfWhole(this.file)
    return bytes ? sessionsIn(bytes) : []
  }

  async edit(change: (file: Buffer) => Buffer): Promise<void> {
    const bytes = await read(this.file)
    if (bytes) await writePrivateFile(this.file, change(bytes))
  }

  /** Sessions stay, and the file as it was is kept beside the new one. */
  async replaceRetained(retained: PackedMessage[]): Promise<void> {
    const before = await read(this.file)
    const valid = retained.filter(({ topic }) => topicFault(topic) === undefined)
    const after = withRetained(before, valid)
    if (before) await writePrivateFile(`${this.file}.before-switch`, before)
    await writePrivateFile(this.file, after)
    if (valid.length === retained.length) return
    this.reportLoss(
      `${retained.length - valid.length} retained values were not carried over, because Mosquitto does not ` +
        'allow control characters or invalid Unicode in a topic.',
    )
  }

  private async inspect(): Promise<LatestSave> {
    const [saved, copy] = await Promise.all([read(this.file), read(this.goodCopy)])
    // On Windows a save deletes the old file before it renames the new one.
    const source = saved ? this.file : `${this.file}.new`
    const bytes = saved ?? (await read(source))
    return { source, bytes, copy, damage: bytes ? damageOf(bytes, copy) : copy && 'it is missing' }
  }

  /** The damaged file is copied and not moved, so that a crash on the way leaves the repair to the next start. */
  private async replace(
    damaged: string | undefined,
    damage: string,
    { bytes, outcome }: Recovery,
  ): Promise<void> {
    const keptAs = damaged && damagedName(damaged)
    if (damaged && keptAs) await writePrivateFile(keptAs, await readFile(damaged))
    if (bytes) await writePrivateFile(this.file, bytes)
    if (damaged && (damaged !== this.file || !bytes)) await rm(damaged)
    const whereabouts = keptAs
      ? `was damaged (${damage}) and has been set aside as ${keptAs}`
      : `is missing (${this.file})`
    this.reportLoss(`Mosquitto's saved data ${whereabouts}. ${outcome}`)
  }
}
