// No line of Mosquitto's log says that a save or reload has ended, but it answers nobody until then.
import { once } from 'node:events'
import { settlesWithin } from '../../../base/deadline'
import { messageOf } from '../../../base/errors'
import type { LogReader } from '../monitor/log-reader'
import type { Monitor } from '../monitor/monitor'
import type { MosquittoProcess } from './process'

const ANSWER_MS = 10_000
const WORK = { reload: 'reloading', save: 'saving' } as const

/** Mosquitto did not take up the request, and runs on as it was. */
export class NotBegun extends Error {}

/** The three ways in which the host is in touch with a running Mosquitto. */
export interface RunningMosquitto {
  mosquitto: MosquittoProcess
  monitor: Monitor
  log: LogReader
}

/** Resolves once Mosquitto has finished what it was doing, and its log has been read up to there. */
export async function finished({ mosquitto, monitor }: RunningMosquitto): Promise<void> {
  await monitor.ping().finally(() => mosquitto.readLog())
}

export async function complete(running: RunningMosquitto, request: keyof typeof WORK): Promise<void> {
  const abandon = new AbortController()
  const began = once(running.log, WORK[request], abandon)
  began.catch(() => undefined)
  try {
    await running.mosquitto.ask(request).catch((cause: unknown) => {
      throw new NotBegun(messageOf(cause), { cause })
    })
    // It may be in the middle of a slow save. The heartbeat decides how long that may take.
    await finished(running)
    if (!(await settlesWithin(ANSWER_MS, began))) throw new NotBegun(`it did not begin to ${request}.`)
    await finished(running)
  } finally {
    abandon.abort()
  }
}
