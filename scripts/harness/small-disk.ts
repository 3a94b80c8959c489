import { spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { appendFileSync, rmSync } from 'node:fs'
import { mkdtemp, rmdir } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import path from 'node:path'

// The mount lasts for as long as this shell, which ends when its input closes, also if its parent is killed.
const MOUNT_AND_WAIT = 'mount -t tmpfs -o "size=$1" tmpfs "$2" && echo mounted && read -r _'
const FILLER_STEP_BYTES = 256 * 1024

/**
 * A real file system of a given size: a tmpfs in a mount namespace of its own. Any process of this user reaches
 * it through /proc, so nothing has to run inside the namespace. Without root it takes a user namespace.
 */
export class SmallDisk {
  /** Resolving its links would lead to the empty mount point. */
  readonly folder: string
  private readonly filler: string

  private constructor(
    private readonly holder: ChildProcess,
    private readonly mountPoint: string,
  ) {
    this.folder = `/proc/${holder.pid ?? 0}/root${mountPoint}`
    this.filler = path.join(this.folder, 'filler')
  }

  static async mount(bytes: number): Promise<SmallDisk> {
    const mountPoint = await mkdtemp(path.join(tmpdir(), 'small-disk-'))
    const namespaces = process.getuid?.() === 0 ? ['--mount'] : ['--mount', '--map-root-user']
    const holder = spawn('unshare', [
      ...namespaces,
      'sh',
      '-c',
      MOUNT_AND_WAIT,
      'sh',
      String(bytes),
      mountPoint,
    ])
    let complaint = ''
    holder.stderr.on('data', (text) => (complaint += String(text)))
    holder.on('error', ({ message }) => (complaint += message))
    const isMounted = await new Promise((resolve) => {
      holder.stdout.once('data', () => resolve(true))
      holder.once('close', () => resolve(false))
    })
    if (isMounted) return new SmallDisk(holder, mountPoint)
    await rmdir(mountPoint)
    throw new Error(`a tmpfs cannot be mounted in a namespace (${complaint.trim()})`)
  }

  /** Takes all the room that is left. */
  fill(): void {
    const step = Buffer.alloc(FILLER_STEP_BYTES)
    try {
      for (;;) appendFileSync(this.filler, step)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOSPC') throw error
    }
  }

  makeRoom(): void {
    rmSync(this.filler, { force: true })
  }

  async unmount(): Promise<void> {
    this.holder.stdin?.end()
    if (this.holder.exitCode === null && this.holder.signalCode === null) await once(this.holder, 'exit')
    await rmdir(this.mountPoint)
  }
}
