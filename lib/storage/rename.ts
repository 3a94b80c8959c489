import { rename } from 'node:fs/promises'
import { setTimeout as delay } from 'node:timers/promises'
import { codeOf } from '../base/errors'

// Windows refuses a rename while any program has either file open: our own reader, a virus scanner, a backup.
const IN_USE_CODES = ['EPERM', 'EACCES', 'EBUSY']
const PATIENCE_MS = process.platform === 'win32' ? 5_000 : 0
const MAX_PAUSE_MS = 20

/** Renames a file or a folder, also over an existing file, and waits for those who have one of them open. */
export async function renameWhenFree(from: string, to: string, patienceMs = PATIENCE_MS): Promise<void> {
  const deadline = performance.now() + patienceMs
  for (;;) {
    try {
      await rename(from, to)
      return
    } catch (error) {
      if (!IN_USE_CODES.includes(codeOf(error) ?? '') || performance.now() >= deadline) throw error
      // At random, so that the attempts cannot fall in step with a program that reads at intervals.
      await delay(Math.random() * MAX_PAUSE_MS)
    }
  }
}
