// The entry point of a broker's process. It lives exactly as long as its channel to Node-RED.
import { settlesWithin } from '../base/deadline'
import { messageOf, PermanentError } from '../base/errors'
import { longCommits } from '../storage/database'
import { Host } from './host'
import { STOP_DEADLINE_MS, type Fault, type FromHost, type HostMethod, type ToHost } from './protocol'
import { Reporter } from './reporter'

const MAX_UNSENT_MESSAGES = 5_000
const LAST_WORDS_MS = 500

let unsent = 0
let lastSend = Promise.resolve()
let exiting = false

function send(message: FromHost): void {
  if (!process.connected) return
  unsent++
  lastSend = new Promise((resolve) => {
    // A failed send means that Node-RED has gone, which the disconnect handler deals with.
    process.send?.(message, undefined, undefined, () => {
      unsent--
      resolve()
    })
  })
}

function toFault(error: unknown): Fault {
  return { message: messageOf(error), permanent: error instanceof PermanentError }
}

const reporter = new Reporter({ send, isCongested: () => unsent > MAX_UNSENT_MESSAGES })
const host = new Host(reporter, fail)

async function exit(code: number): Promise<void> {
  if (exiting) return
  exiting = true
  const stopped = host.stop().catch((error: unknown) => reporter.log('error', messageOf(error)))
  await settlesWithin(STOP_DEADLINE_MS, stopped)
  reporter.flush()
  await settlesWithin(LAST_WORDS_MS, lastSend)
  process.exit(code)
}

function fail(error: unknown): void {
  if (!exiting) send({ kind: 'failed', fault: toFault(error) })
  void exit(1)
}

async function answer(id: number, method: HostMethod, args: unknown[]): Promise<void> {
  try {
    const value = await (host[method] as (...args: unknown[]) => Promise<unknown>).apply(host, args)
    send({ kind: 'result', id, value })
  } catch (error) {
    send({ kind: 'fault', id, fault: toFault(error) })
  }
}

// Any message tells the supervisor that this process has not frozen. The reporter would hold repeats back.
longCommits.on('progress', () => {
  const line = 'The broker is saving a large change, and its clients must wait.'
  send({ kind: 'log', entry: { level: 'warning', line } })
})
process.on('message', (message: ToHost) => {
  void (message.kind === 'stop' ? exit(0) : answer(message.id, message.method, message.args))
})
process.on('disconnect', () => void exit(0))
// A service manager signals Node-RED too, which then stops this process after the flows' last messages.
for (const signal of ['SIGTERM', 'SIGHUP']) process.on(signal, () => send({ kind: 'signalled' }))
process.on('SIGINT', () => undefined)
process.on('uncaughtException', (error) => {
  for (const line of (error.stack ?? '').split('\n')) reporter.log('error', line)
  fail(error)
})
