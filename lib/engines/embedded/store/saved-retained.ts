import { existsSync } from 'node:fs'
import path from 'node:path'
import type { PackedMessage } from '../../../mqtt/message'
import { Clock } from './clock'
import { DATABASE_FILE } from './database/format'
import { openEmbeddedDatabase, readClock, readRetained } from './disk'

/**
 * The retained values that the embedded engine left in a folder, which the caller must have locked.
 * `warn` is told if the database was damaged.
 */
export async function readSavedRetained(
  dataFolder: string,
  warn?: (message: string) => void,
): Promise<PackedMessage[]> {
  if (!existsSync(path.join(dataFolder, DATABASE_FILE))) return []
  const { database, warning } = await openEmbeddedDatabase(dataFolder)
  if (warning !== undefined) warn?.(warning)
  try {
    const clock = new Clock(readClock(database))
    return [...readRetained(database)]
      .filter((message) => !clock.hasExpired(message))
      .map((message) => {
        const { topic, payload, qos, retain, properties } = message
        return { topic, payload, qos, retain, properties, expiryIntervalS: clock.secondsLeft(message) }
      })
  } finally {
    database.close()
  }
}
