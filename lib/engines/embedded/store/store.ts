import path from 'node:path'
import type { Message } from '../../../mqtt/message'
import { openDatabase, Transactions } from '../../../storage/database'
import { Journal } from './journal'
import { payloadOf, toStored, type StoredMessage } from './stored-message'
import { readRetained, restoreSessions } from './restore'
import { Retained, type RetainedLimits } from './retained'
import { Sessions } from './sessions'
import { DATABASE_FILE, FORMAT, Tables } from './tables'

/** The broker's state. It is served from memory, and with persistence on the journal mirrors it on disk. */
export interface Store {
  retained: Retained
  sessions: Sessions
  journal: Journal | undefined
  /** Present if a damaged database was set aside. */
  warning?: string | undefined
}

function replaceRetained(transactions: Transactions, storedMessages: StoredMessage[]): void {
  transactions.commit(() => {
    transactions.run('DELETE FROM retained')
    for (const stored of storedMessages) {
      transactions.run('REPLACE INTO retained VALUES (?, ?, ?)', [
        stored.topic,
        payloadOf(stored),
        stored.qos,
      ])
    }
  })
}

/** Without a folder, the store is in memory only. `replacement` takes the place of the saved retained values. */
export async function openStore(
  dataFolder: string | undefined,
  limits: RetainedLimits,
  replacement?: Message[],
): Promise<Store> {
  const storedMessages = replacement?.map(toStored)
  if (dataFolder === undefined) {
    const retained = new Retained(limits, undefined)
    for (const stored of storedMessages ?? []) retained.restore(stored)
    return { retained, sessions: new Sessions(undefined), journal: undefined }
  }
  const { database, warning } = await openDatabase(path.join(dataFolder, DATABASE_FILE), FORMAT)
  const transactions = new Transactions(database)
  const tables = new Tables(new Journal(transactions))
  const retained = new Retained(limits, tables)
  const sessions = new Sessions(tables)
  try {
    if (storedMessages) replaceRetained(transactions, storedMessages)
    readRetained(database, (stored) => retained.restore(stored))
    restoreSessions(database, sessions, tables)
  } catch (error) {
    transactions.close()
    throw error
  }
  return { retained, sessions, journal: tables.journal, warning }
}
