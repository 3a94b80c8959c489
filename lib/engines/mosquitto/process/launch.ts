import { once } from 'node:events'
import { rm } from 'node:fs/promises'
import type { Database } from '../database/database'
import { explainFailedStart, sparingDatabase, UnloadableDatabase } from './failed-start'
import type { LogReader } from '../monitor/log-reader'
import { logFilesOf, type LogTail } from './log-tail'
import { MosquittoProcess, type ProcessPlan } from './process'

export interface LaunchPlan extends ProcessPlan {
  log: LogReader
  /** Absent unless the database is ours to repair. */
  database: Database | undefined
  /** The user's own file, or empty. */
  configPath: string
  /** Calls the launch off. It rejects once the process has gone. */
  signal: AbortSignal
  logIsFull: (tail: LogTail) => void
  warn: (message: string) => void
}

async function attempt(plan: LaunchPlan): Promise<MosquittoProcess> {
  const { log, logFile, setup, signal, configPath, logIsFull, warn } = plan
  for (const file of logFile === undefined ? [] : logFilesOf(logFile)) await rm(file, { force: true })
  if (signal.aborted) throw new Error('The broker was stopped while it was starting.')
  log.restart(setup.originals)
  const mosquitto = new MosquittoProcess(plan, { line: (text) => log.read(text), logIsFull, warn })
  const running = once(log, 'running', { signal }).then(
    () => undefined,
    () => mosquitto.stop(),
  )
  const ending = await Promise.race([mosquitto.ended, running])
  if (!ending) return mosquitto
  throw explainFailedStart({ ending, lines: log.recent, configPath, isRoot: process.getuid?.() === 0 })
}

/** Resolves once Mosquitto says that it runs. If it cannot load its database, others are tried in its place. */
export async function launch(plan: LaunchPlan, recoveriesLeft = 3): Promise<MosquittoProcess> {
  try {
    return await sparingDatabase(plan.setup.databaseFile, () => attempt(plan))
  } catch (error) {
    if (!(error instanceof UnloadableDatabase) || !plan.database || recoveriesLeft === 0) throw error
    await plan.database.replaceUnloadable()
    return launch(plan, recoveriesLeft - 1)
  }
}
