// Each engine keeps its own file in the data folder. When the engine changes, the one that ran last has the
// true retained values, and the other is started with them.
import path from 'node:path'
import { PermanentError } from '../base/errors'
import type { Message } from '../mqtt/message'
import type { EngineName } from '../settings/broker'
import { readIfPresent, writePrivateFile } from '../storage/private-file'
import type { Engine, EngineConfig, EngineObserver, RunningEngine } from './engine'
import { warningsTo } from './warnings'

const RECORD_NAME = 'last-engine.json'
const RECORD_VERSION = 1

type Warn = (message: string) => void

/** Neither reader needs its engine's software. */
const READERS: Record<EngineName, (folder: string, warn: Warn) => Promise<Message[] | undefined>> = {
  embedded: async (folder, warn) =>
    (await import('./embedded/store/saved-retained.js')).readSavedRetained(folder, warn),
  mosquitto: async (folder, warn) =>
    new (await import('./mosquitto/database/database.js')).Database(folder, warn).readRetained(),
}

function parseRecord(bytes: Buffer | undefined): { version?: unknown; engine?: unknown } {
  try {
    return { ...(JSON.parse(String(bytes)) as object) }
  } catch {
    return {}
  }
}

async function readLastEngine(file: string): Promise<EngineName | undefined> {
  const { version, engine } = parseRecord(await readIfPresent(file))
  if (typeof version === 'number' && version > RECORD_VERSION) {
    throw new PermanentError(
      `${file} was written by a newer version of this package. Update it, or choose another "persistenceLocation".`,
    )
  }
  return (Object.keys(READERS) as EngineName[]).find((name) => name === engine)
}

async function retainedToCarry(
  folder: string,
  engine: EngineName,
  last: EngineName | undefined,
  warn: Warn,
): Promise<Message[] | undefined> {
  const other = engine === 'embedded' ? 'mosquitto' : 'embedded'
  const retained = await READERS[other](folder, warn)
  if (last !== undefined) return retained
  // With no record, as in a folder from another package, an engine's own values are never replaced.
  return retained?.length && !(await READERS[engine](folder, warn))?.length ? retained : undefined
}

/** Starts an engine, with the other's retained values if that was the last to use the data folder. */
export async function startWithCarryOver(
  engine: Engine,
  { settings, dataFolder }: EngineConfig,
  observer: EngineObserver,
): Promise<RunningEngine> {
  if (dataFolder === undefined || settings.configPath !== '') return engine.start()
  const record = path.join(dataFolder, RECORD_NAME)
  const last = await readLastEngine(record)
  if (last === settings.engine) return engine.start()
  const retained = await retainedToCarry(dataFolder, settings.engine, last, warningsTo(observer))
  const running = await engine.start(retained)
  await writePrivateFile(record, JSON.stringify({ version: RECORD_VERSION, engine: settings.engine }))
  if (retained?.length)
    observer.log('info', `Carried ${retained.length} retained values over from the other engine.`)
  return running
}
