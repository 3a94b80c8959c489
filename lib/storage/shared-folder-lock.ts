// Linux keeps the names that `lockFolder` uses apart for each container. A socket file in the folder itself
// is seen by all that mount it.
import { once } from 'node:events'
import { closeSync, openSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { codeOf } from '../base/errors'
import { lockFolder, type FolderLock } from './folder-lock'

const SOCKET_FILE = '.broker.lock'

const claimedFiles = new Set<string>()

function removeClaimedFiles(): void {
  for (const file of claimedFiles) rmSync(file, { force: true })
}

async function isAnswered(file: string): Promise<boolean> {
  const socket = connect(file)
  try {
    await once(socket, 'connect')
    return true
  } catch (error) {
    // A busy owner's backlog is full.
    return codeOf(error) === 'EAGAIN'
  } finally {
    socket.destroy()
  }
}

async function claimSocketFile(folder: string): Promise<FolderLock | undefined> {
  const descriptor = openSync(folder, 'r')
  // A socket's path may have only 107 bytes, and this one is short whatever the folder is called.
  const file = `/proc/self/fd/${descriptor}/${SOCKET_FILE}`
  const server = createServer((socket) => socket.destroy()).unref()
  const release = (): void => {
    // Closing removes the file, for which it needs the descriptor.
    server.close()
    closeSync(descriptor)
    if (claimedFiles.delete(file) && claimedFiles.size === 0) process.off('exit', removeClaimedFiles)
  }
  try {
    if (!(await isAnswered(file))) {
      rmSync(file, { force: true })
      await once(server.listen(file), 'listening')
      if (claimedFiles.add(file).size === 1) process.on('exit', removeClaimedFiles)
      return { release }
    }
  } catch (error) {
    // Some file systems, such as FAT, hold no sockets. There, the lock covers only this container.
    if (codeOf(error) !== 'EADDRINUSE') return { release }
  }
  release()
  return undefined
}

/** As `lockFolder`, and it also keeps out a process in another container. */
export async function lockSharedFolder(folder: string): Promise<FolderLock | undefined> {
  const inContainer = await lockFolder(folder)
  if (!inContainer || process.platform !== 'linux') return inContainer
  const inFolder = await claimSocketFile(folder)
  const release = (): void => {
    inFolder?.release()
    inContainer.release()
  }
  if (inFolder) return { release }
  release()
  return undefined
}
