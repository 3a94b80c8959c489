import { link, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { renameWhenFree } from '../../../storage/rename'
import { checkDatabase } from './format'

// A file system gives out room in multiples of this.
const SECTOR_BYTES = 512

export const previousSaveOf = (file: string): string => `${file}.previous`

async function inodeOf(file: string): Promise<bigint | undefined> {
  return (await stat(file, { bigint: true }).catch(() => undefined))?.ino
}

/**
 * When the disk fills near the end of a save, Mosquitto still renames the torn file over the good one, and may
 * not even log it. So the last whole save has a second name while Mosquitto runs, which takes no room.
 */
export class PreviousSave {
  private readonly secondName: string

  constructor(private readonly file: string) {
    this.secondName = previousSaveOf(file)
  }

  /** Where there are no hard links, as on FAT, the last good copy has to do. */
  async keep(): Promise<void> {
    await this.forget()
    await link(this.file, this.secondName).catch(() => undefined)
  }

  forget(): Promise<void> {
    return rm(this.secondName, { force: true })
  }

  /** Whether a new save has taken the place of the one that was kept, and has run out of room. */
  async isReplacedByTorn(): Promise<boolean> {
    const stats = await stat(this.file, { bigint: true }).catch(() => undefined)
    if (!stats || Number(stats.size) % SECTOR_BYTES !== 0) return false
    if (stats.ino === (await inodeOf(this.secondName))) return false
    const probe = `${this.file}.probe`
    try {
      checkDatabase(await readFile(this.file))
      // A file that happens to be cut between two chunks looks whole.
      await writeFile(probe, 'room')
      return false
    } catch {
      return true
    } finally {
      await rm(probe, { force: true })
    }
  }

  /** Undoes a failed save, and frees the room that it took. False if no earlier one was kept. */
  async putBack(): Promise<boolean> {
    const kept = await inodeOf(this.secondName)
    await rm(`${this.file}.new`, { force: true }).catch(() => undefined)
    if (kept === undefined) return false
    if (kept === (await inodeOf(this.file))) return true
    await renameWhenFree(this.secondName, this.file)
    await this.keep()
    return true
  }

  async exists(): Promise<boolean> {
    return (await inodeOf(this.secondName)) !== undefined
  }
}
