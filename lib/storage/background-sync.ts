// SQLite syncs in the middle of a commit, which stops the event loop for as long as the disk takes. Here it
// only writes, and the syncs that it would have made follow in Node.js's thread pool, in the same order.
import { open, type FileHandle } from 'node:fs/promises'
import path from 'node:path'
import type { Database } from './database'

export class BackgroundSync {
  private constructor(
    private readonly database: Database,
    private readonly file: FileHandle,
    private readonly log: FileHandle,
  ) {}

  /** From now on, a commit to this open database is safe only after `sync`. */
  static async start(database: Database, file: string): Promise<BackgroundSync> {
    const main = await open(file, 'r+')
    try {
      const log = await open(`${file}-wal`, 'a', 0o600)
      // The log's name must last too. Windows and some network file systems cannot sync a folder.
      await open(path.dirname(file), 'r')
        .then((folder) => folder.sync().finally(() => folder.close()))
        .catch(() => undefined)
      database.exec('PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 0')
      return new BackgroundSync(database, main, log)
    } catch (error) {
      await main.close()
      throw error
    }
  }

  /** Resolves once the commits so far will survive a power cut. */
  sync(): Promise<void> {
    return this.log.datasync()
  }

  async logBytes(): Promise<number> {
    return (await this.log.stat()).size
  }

  /** Moves the synced log into the file and empties it. Nothing may be written until this has settled. */
  async checkpoint(): Promise<void> {
    this.database.exec('PRAGMA wal_checkpoint(PASSIVE)')
    try {
      await this.file.datasync()
    } catch (cause) {
      // SQLite takes the log for copied, and would write over it at the next commit.
      throw new UnsafeCheckpoint(cause)
    }
    this.database.exec('PRAGMA wal_checkpoint(TRUNCATE)')
    // Otherwise a power cut could leave the old log's start before the new one's end, and that would be replayed.
    await this.log.datasync()
  }

  /** Hands syncing back to SQLite, for its last checkpoint when the database closes. */
  async stop(): Promise<void> {
    await Promise.all([this.file.close(), this.log.close()])
    this.database.exec('PRAGMA synchronous = FULL')
  }
}

/** The database must not be written to again. Opening it anew recovers it from its log. */
export class UnsafeCheckpoint extends Error {
  constructor(cause: unknown) {
    super('the disk failed to save a checkpoint', { cause })
  }
}
