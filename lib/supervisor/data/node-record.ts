// What is remembered of a broker node, so that its files can be recognised once it has gone.
import path from 'node:path'
import * as v from 'valibot'
import { stateFolder } from '../../storage/folders'
import { readIfPresent, writePrivateFile } from '../../storage/private-file'

const VERSION = 1

const recordSchema = v.object({
  name: v.string(),
  port: v.nullable(v.number()),
  /** Empty for the default. */
  persistenceLocation: v.string(),
  /** The fingerprint of each, by its id. */
  bridges: v.record(v.string(), v.string()),
  firstDeployedAt: v.number(),
  /** Its data has been taken over, or the user does not want it. */
  settled: v.boolean(),
})

export type NodeRecord = v.InferOutput<typeof recordSchema>

/** Stands for the record of a node that was last deployed before there were any. */
export const UNKNOWN_NODE: NodeRecord = {
  name: '',
  port: null,
  persistenceLocation: '',
  bridges: {},
  firstDeployedAt: 0,
  settled: false,
}

const fileOf = (userDir: string, id: string): string => path.join(stateFolder(userDir, id), 'node.json')

/** Undefined if it is missing or damaged. Nothing depends on it that the next deploy does not write again. */
export async function readNodeRecord(userDir: string, id: string): Promise<NodeRecord | undefined> {
  try {
    return v.parse(recordSchema, JSON.parse(String(await readIfPresent(fileOf(userDir, id)))))
  } catch {
    return undefined
  }
}

export function writeNodeRecord(userDir: string, id: string, record: NodeRecord): Promise<void> {
  return writePrivateFile(fileOf(userDir, id), JSON.stringify({ version: VERSION, ...record }))
}
