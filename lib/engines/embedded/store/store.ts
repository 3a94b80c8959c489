import type { PackedMessage } from '../../../mqtt/message'
import type { EngineSettings } from '../../engine'
import type { MemoryBudget } from '../limits/memory-budget'
import { Clock } from './clock'
import { columnsOf, PUT_RETAINED } from './database/format'
import { Disk, openEmbeddedDatabase, readRetained } from './disk'
import { Retained } from './retained'
import { StoredMessage } from './stored-message'

/** What the broker keeps, other than its sessions. */
export interface Store {
  clock: Clock
  memory: MemoryBudget
  retained: Retained
  /** Absent with persistence off. */
  disk: Disk | undefined
  /** Present if the database was damaged. */
  warning?: string | undefined
}

async function replaceRetained({ journal }: Disk, messages: StoredMessage[]): Promise<void> {
  journal.record(messages, function* (sql) {
    sql.run('DELETE FROM retained')
    for (const message of messages) yield sql.run(PUT_RETAINED, [message.topic, ...columnsOf(message, false)])
  })
  const failure = await journal.outcomeOf(journal.commitSoon())
  if (failure) throw failure
}

/** Without a folder, the store is in memory only. `replacement` takes the place of the saved retained values. */
export async function openStore(
  folder: string | undefined,
  settings: EngineSettings,
  memory: MemoryBudget,
  replacement?: PackedMessage[],
): Promise<Store> {
  const opened = folder === undefined ? undefined : { folder, ...(await openEmbeddedDatabase(folder)) }
  let disk: Disk | undefined
  try {
    disk = opened && (await Disk.open(opened.folder, opened.database, settings.maxDiskBytes, memory))
    const clock = disk?.clock ?? new Clock()
    const retained = new Retained({ limits: settings, clock, memory, disk })
    const messages = replacement?.map((message) => clock.stamp(StoredMessage.of(message)))
    if (disk && messages) await replaceRetained(disk, messages)
    for (const message of messages ?? (disk ? readRetained(disk.database) : [])) retained.restore(message)
    return { clock, memory, retained, disk, warning: opened?.warning }
  } catch (error) {
    if (disk) await disk.close().catch(() => undefined)
    else opened?.database.close()
    throw error
  }
}
