import { existsSync } from 'node:fs'
import { mkdir, rename, rm } from 'node:fs/promises'
import { homedir } from 'node:os'
import path from 'node:path'

// Root's home is closed to others, and tests that run as root start some programs as an ordinary user.
const CACHE =
  process.getuid?.() === 0 ? '/var/cache' : (process.env.XDG_CACHE_HOME ?? path.join(homedir(), '.cache'))

/** What is costly to fetch. It is the user's and not the checkout's, so that all checkouts share it. */
export const DOWNLOADS = path.join(CACHE, 'node-red-contrib-mqtt-manager')

/** The folder appears whole or not at all, so runs that start together need no lock: the first one's stays. */
export async function fillFolder(folder: string, fill: (draft: string) => Promise<unknown>): Promise<void> {
  const draft = `${folder}.draft-${process.pid}`
  await mkdir(draft, { recursive: true })
  try {
    await fill(draft)
    await rename(draft, folder).catch((error: unknown) => {
      if (!existsSync(folder)) throw error
    })
  } finally {
    await rm(draft, { recursive: true, force: true })
  }
}
