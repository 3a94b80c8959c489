import fs from 'node:fs'
import { open } from 'node:fs/promises'
import { afterTest } from './cleanup.mjs'

/**
 * Stands between this process's SQLite and the disk, to count its syncs, to hold them up or to be full.
 * `blockingSyncs` are those that stop the event loop.
 */
export async function watchDisk() {
  const handle = await open(process.execPath)
  const prototype = Object.getPrototypeOf(handle)
  await handle.close()
  const { writeSync, fsyncSync } = fs
  const { datasync } = prototype
  let stall, resume
  const disk = {
    syncs: 0,
    blockingSyncs: 0,
    full: false,
    failsNextSync: false,
    stall: () => (stall = new Promise((resolve) => (resume = resolve))),
    resume: () => resume?.(),
  }
  fs.fsyncSync = (file) => (disk.syncs++, disk.blockingSyncs++, fsyncSync(file))
  fs.writeSync = (file, ...rest) => {
    if (disk.full && file > 2) throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' })
    return writeSync(file, ...rest)
  }
  prototype.datasync = async function () {
    disk.syncs++
    await stall
    if (disk.failsNextSync) {
      disk.failsNextSync = false
      throw Object.assign(new Error('i/o error'), { code: 'EIO' })
    }
    return datasync.call(this)
  }
  afterTest(() => {
    disk.resume()
    Object.assign(fs, { writeSync, fsyncSync })
    prototype.datasync = datasync
  })
  return disk
}
