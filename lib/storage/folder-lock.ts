// A lock is a listening socket, because the system closes it with its process. A file holding a process id
// would outlive a crash, and in a container the next process has the same id.
import { once } from 'node:events'
import { realpath, rm } from 'node:fs/promises'
import { connect, createServer, type Server } from 'node:net'
import path from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { codeOf } from '../base/errors'
import { fingerprint } from '../base/fingerprint'

// A process that is stopping may hold the lock a little longer.
const PATIENCE_MS = 2_000
const RETRY_MS = 50

export interface FolderLock {
  release(): void
}

/** Linux and Windows have socket names that vanish with their owner. Elsewhere a socket is a file. */
function socketName(folder: string): string {
  const name = `mqtt-manager-${fingerprint(folder, 32)}`
  if (process.platform === 'linux') return `\0${name}`
  return process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : path.join('/tmp', name)
}

async function removeIfAbandoned(name: string): Promise<void> {
  if (!name.startsWith('/')) return
  const socket = connect(name)
  await once(socket, 'connect').catch(() => rm(name, { force: true }))
  socket.destroy()
}

async function claim(name: string): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).unref()
  try {
    await once(server.listen(name), 'listening')
    return server
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE') throw error
    await removeIfAbandoned(name)
    return undefined
  }
}

/** Claims an existing folder for this process. Returns undefined if another one on this machine has it. */
export async function lockFolder(folder: string): Promise<FolderLock | undefined> {
  // Some folders work but cannot be resolved: on a Windows RAM disk, or in another mount namespace.
  const name = socketName(await realpath(folder).catch(() => path.resolve(folder)))
  for (let waitedMs = 0; waitedMs <= PATIENCE_MS; waitedMs += RETRY_MS) {
    const server = await claim(name)
    if (server) return { release: () => void server.close() }
    await delay(RETRY_MS)
  }
  return undefined
}
