// Linux keeps the names that `lockFolder` uses apart for each container. A socket file in the folder itself
// is seen by all that mount it.
import { once } from 'node:events'
import { openSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { codeOf } from '../base/errors'
import { lockFolder } from './folder-lock'

const SOCKET_FILE = '.broker.lock'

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

async function claimSocketFile(folder: string): Promise<boolean> {
  // A socket's path may have only 107 bytes, and this one is short whatever the folder is called.
  const file = `/proc/self/fd/${openSync(folder, 'r')}/${SOCKET_FILE}`
  if (await isAnswered(file)) return false
  const remove = (): void => rmSync(file, { force: true })
  try {
    remove()
    await once(
      createServer((socket) => socket.destroy())
        .unref()
        .listen(file),
      'listening',
    )
    process.once('exit', remove)
    return true
  } catch (error) {
    // Some file systems, such as FAT, hold no sockets. There, the lock covers only this container.
    return codeOf(error) !== 'EADDRINUSE'
  }
}

/** Claims a folder until this process ends. False if another process has it, also in another container. */
export async function lockSharedFolder(folder: string): Promise<boolean> {
  if (!(await lockFolder(folder))) return false
  return process.platform !== 'linux' || claimSocketFile(folder)
}
