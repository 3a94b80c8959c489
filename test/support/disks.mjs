import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { SlowSyncs } from '#scripts/harness/slow-syncs'
import { SmallDisk } from '#scripts/harness/small-disk'
import { afterTest } from './cleanup.mjs'
import { needProgram, skipBecause } from './programs.mjs'
import { setVariables } from './stand-ins.mjs'

/** A real file system for the current test, with `folder`, `fill()` and `makeRoom()`. Give it Mocha's `this`. */
export async function smallDisk(context, bytes = 8 * 1024 * 1024) {
  const disk = await SmallDisk.mount(bytes).catch((error) => skipBecause(context, error.message))
  afterTest(() => disk.unmount())
  return disk
}

/** Processes that the current test starts from now on sync as slowly as `setDelay(ms)` says. */
export function slowSyncs(context) {
  needProgram(context, 'cc')
  const folder = mkdtempSync(path.join(tmpdir(), 'slow-syncs-'))
  afterTest(() => rmSync(folder, { recursive: true }))
  const syncs = new SlowSyncs(folder)
  setVariables(syncs.environment)
  return syncs
}
