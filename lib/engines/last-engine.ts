// The record of which engine last used a data folder.
import { statSync } from 'node:fs'
import path from 'node:path'
import { PermanentError } from '../base/errors'
import { ENGINE_NAMES, type EngineName } from '../settings/engine-names'
import { readIfPresent, writePrivateFile } from '../storage/private-file'
import { decodeSavedText } from '../storage/saved-text'

export const LAST_ENGINE_FILE = 'last-engine.json'
const VERSION = 1

/** Each engine's file in the data folder. The names of its other files start with this one. */
export const DATABASE_NAMES: Record<EngineName, string> = {
  embedded: 'embedded.db',
  mosquitto: 'mosquitto.db',
}

function parseRecord(bytes: Buffer): { version?: unknown; engine?: unknown } {
  try {
    return { ...(JSON.parse(decodeSavedText(bytes)) as object) }
  } catch {
    return {}
  }
}

function lastToSave(folder: string): EngineName | undefined {
  const changedAt = (name: string): number =>
    statSync(path.join(folder, name), { throwIfNoEntry: false })?.mtimeMs ?? 0
  const savedAt = (engine: EngineName): number =>
    Math.max(changedAt(DATABASE_NAMES[engine]), changedAt(`${DATABASE_NAMES[engine]}-wal`))
  return ENGINE_NAMES.filter(savedAt).sort((one, other) => savedAt(other) - savedAt(one))[0]
}

export function writeLastEngine(folder: string, engine: EngineName): Promise<void> {
  return writePrivateFile(path.join(folder, LAST_ENGINE_FILE), JSON.stringify({ version: VERSION, engine }))
}

/** A damaged record is written anew, from the times of the engines' files. */
export async function readLastEngine(
  folder: string,
  reportLoss: (message: string) => void,
): Promise<EngineName | undefined> {
  const file = path.join(folder, LAST_ENGINE_FILE)
  const bytes = await readIfPresent(file)
  if (!bytes) return undefined
  const { version, engine } = parseRecord(bytes)
  if (typeof version === 'number' && version > VERSION) {
    throw new PermanentError(
      `${file} was written by a newer version of this package. Update it, or choose another "persistenceLocation".`,
    )
  }
  const named = ENGINE_NAMES.find((name) => name === engine)
  if (named) return named
  const latest = lastToSave(folder)
  if (!latest) return undefined
  await writeLastEngine(folder, latest)
  reportLoss(
    `${file}, which names the engine that ran last, was damaged. The retained values come from ${DATABASE_NAMES[latest]}, which was saved last.`,
  )
  return latest
}
