import { lstat } from 'node:fs/promises'
import path from 'node:path'
import { codeOf, messageOf } from '../../../base/errors'
import type { Message } from '../../../mqtt/message'
import { topicFault } from '../../../mqtt/topics'
import { readIfPresent, setAside, writePrivateFile } from '../../../storage/private-file'
import {
  checkDatabase,
  DamagedDatabase,
  retainedIn,
  sessionsIn,
  withRetained,
  withSessionNames,
  type SavedSession,
} from './format'

export const DATABASE_NAME = 'mosquitto.db'
// How far the last good copy may fall behind while the broker runs.
const COPY_EVERY_MS = 5 * 60_000

/** Mosquitto takes a file that it cannot read for an absent one, and then saves over it. */
async function read(file: string): Promise<Buffer | undefined> {
  try {
    return await readIfPresent(file)
  } catch (cause) {
    const remedy = 'Let the user who runs Node-RED read it, or choose another "persistenceLocation".'
    throw new Error(`Cannot read ${file} (${codeOf(cause) ?? messageOf(cause)}). ${remedy}`, { cause })
  }
}

function damageOf(bytes: Buffer): string | undefined {
  try {
    checkDatabase(bytes)
    return undefined
  } catch (error) {
    if (error instanceof DamagedDatabase) return error.message
    throw error
  }
}

async function readIfWhole(file: string): Promise<Buffer | undefined> {
  const bytes = await read(file)
  return bytes && damageOf(bytes) === undefined ? bytes : undefined
}

/** Looks after mosquitto.db while Mosquitto is not using it, and keeps a last good copy beside it. */
export class Database {
  private readonly file: string
  private readonly goodCopy: string
  private copiedAt = 0

  constructor(
    folder: string,
    private readonly warn: (message: string) => void,
  ) {
    this.file = path.join(folder, DATABASE_NAME)
    this.goodCopy = `${this.file}.last-good`
  }

  /** Leaves a file that Mosquitto can load, or none. */
  async repair(): Promise<void> {
    const bytes = await read(this.file)
    if (!bytes) {
      // On Windows a save deletes the old file before it renames the new one.
      const unfinished = await readIfWhole(`${this.file}.new`)
      if (unfinished) await writePrivateFile(this.file, unfinished)
      return
    }
    const damage = damageOf(bytes)
    if (damage !== undefined) await this.recover(damage)
    // 2.1 does not follow a link, and would start empty.
    else if ((await lstat(this.file)).isSymbolicLink()) await writePrivateFile(this.file, bytes)
  }

  /** Sets the file aside, and puts the last good copy in its place unless that is no better. */
  async recover(damage: string): Promise<void> {
    const [damaged, good] = await Promise.all([read(this.file), readIfWhole(this.goodCopy)])
    const keptAs = await setAside(this.file)
    const hasBetter = good !== undefined && !damaged?.equals(good)
    if (hasBetter) await writePrivateFile(this.file, good)
    this.warn(
      `Mosquitto's saved data was damaged (${damage}) and has been set aside as ${keptAs}. ` +
        (hasBetter ? 'The last good copy is used instead.' : 'There is no good copy, so it starts empty.'),
    )
  }

  /** Safe while Mosquitto runs, because a save replaces the file whole. A failure is only reported. */
  async keepGoodCopy(): Promise<void> {
    this.copiedAt = performance.now()
    try {
      const bytes = await readIfWhole(this.file)
      if (bytes && !(await read(this.goodCopy))?.equals(bytes)) await writePrivateFile(this.goodCopy, bytes)
    } catch (error) {
      this.warn(`Cannot keep a copy of Mosquitto's saved data: ${messageOf(error)}`)
    }
  }

  async refreshGoodCopy(): Promise<void> {
    if (performance.now() - this.copiedAt >= COPY_EVERY_MS) await this.keepGoodCopy()
  }

  /** Undefined if Mosquitto has saved nothing here. It needs no Mosquitto, and changes no file. */
  async readRetained(): Promise<Message[] | undefined> {
    const bytes = await read(this.file)
    if (!bytes) return undefined
    const damage = damageOf(bytes)
    if (damage === undefined) return retainedIn(bytes)
    const good = await readIfWhole(this.goodCopy)
    const outcome = good ? 'retained values come from its last good copy' : 'no retained values come from it'
    this.warn(`${this.file} is damaged (${damage}), so ${outcome}.`)
    return good && retainedIn(good)
  }

  async readSessions(): Promise<SavedSession[]> {
    const bytes = await readIfWhole(this.file)
    return bytes ? sessionsIn(bytes) : []
  }

  async nameSessions(names: Map<string, string>): Promise<void> {
    const bytes = names.size > 0 && (await read(this.file))
    if (bytes) await writePrivateFile(this.file, withSessionNames(bytes, names))
  }

  /** Sessions stay, and the file as it was is kept beside the new one. */
  async replaceRetained(retained: Message[]): Promise<void> {
    const before = await read(this.file)
    const valid = retained.filter(({ topic }) => topicFault(topic) === undefined)
    const after = withRetained(before, valid)
    if (before) await writePrivateFile(`${this.file}.before-switch`, before)
    await writePrivateFile(this.file, after)
    if (valid.length === retained.length) return
    this.warn(
      `${retained.length - valid.length} retained values were not carried over, because Mosquitto does not ` +
        'allow control characters or invalid Unicode in a topic.',
    )
  }
}
