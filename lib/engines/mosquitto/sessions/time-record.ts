// A file with a time for each of some client ids. Losing one costs no message, so any fault reads as empty.
import { rm } from 'node:fs/promises'
import { readIfPresent, writePrivateFile } from '../../../storage/private-file'

const VERSION = 1

export async function readTimes(file: string): Promise<Map<string, number>> {
  try {
    const saved = JSON.parse(String(await readIfPresent(file))) as {
      version: number
      times: [string, number][]
    }
    return new Map(saved.version === VERSION ? saved.times.filter(([, at]) => Number.isFinite(at)) : [])
  } catch {
    return new Map()
  }
}

/** No file is better than an old one, which could end the session of a client that has been back since. */
export async function writeTimes(file: string, times: Map<string, number>): Promise<void> {
  await writePrivateFile(file, JSON.stringify({ version: VERSION, times: [...times] }))
    .catch(() => rm(file, { force: true }))
    .catch(() => undefined)
}
