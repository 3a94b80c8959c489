import { existsSync } from 'node:fs'
import path from 'node:path'
import type { Message } from '../../../mqtt/message'
import { openDatabase } from '../../../storage/database'
import { asRetainedMessage } from './stored-message'
import { readRetained } from './restore'
import { DATABASE_FILE, FORMAT } from './tables'

/**
 * The retained values that the embedded engine left in a folder, which the caller must have locked.
 * `warn` is told if the database was damaged and has been set aside.
 */
export async function readSavedRetained(
  dataFolder: string,
  warn?: (message: string) => void,
): Promise<Message[]> {
  const file = path.join(dataFolder, DATABASE_FILE)
  if (!existsSync(file)) return []
  const { database, warning } = await openDatabase(file, FORMAT)
  if (warning !== undefined) warn?.(warning)
  const messages: Message[] = []
  try {
    readRetained(database, (stored) => messages.push(asRetainedMessage(stored)))
  } finally {
    database.close()
  }
  return messages
}
