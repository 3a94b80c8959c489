import type { Supervisor } from '../supervisor'
import { backupCommands } from './backups'
import type { Command } from './command'
import { importUsers } from './import-users'
import { lifecycleCommands } from './lifecycle'
import { readRequest } from './request'
import { sessionCommands } from './sessions'
import { trafficCommands } from './traffic'
import { userCommands } from './users'

const COMMANDS = new Map(
  Object.entries({
    ...lifecycleCommands,
    ...trafficCommands,
    ...sessionCommands,
    ...userCommands,
    ...backupCommands,
    'import-users': importUsers,
  }),
)

export interface Reply {
  /** The last level of its topic. */
  topic: string
  payload: unknown
}

async function schedule(broker: Supervisor, { timing, slow }: Command, run: () => unknown): Promise<unknown> {
  if (timing === 'interrupt') broker.maintenance.cancelJob()
  if (timing === 'query' && broker.maintenance.busy) return run()
  if (!slow) return broker.inTurn(run)
  // In an object, the turn does not wait for the promise.
  const { answer } = await broker.inTurn(() => ({ answer: run() }))
  return answer
}

/** Runs the command in a message. `topic` stands in for a `topic` argument that is not given. */
export async function runCommand(
  broker: Supervisor,
  message: { payload?: unknown; topic?: unknown },
): Promise<Reply> {
  const request = readRequest(message.payload)
  const command = request && COMMANDS.get(request.name)
  if (!request || !command) {
    // Text that is not a single word is not quoted, because it may hold a password.
    const fault =
      request && /^[\w-]{1,40}$/.test(request.name)
        ? `Unknown command "${request.name}".`
        : 'Unknown command: msg.payload must be its name, { "command": name, … }, or that as valid JSON.'
    throw new Error(`${fault} The commands are: ${[...COMMANDS.keys()].join(', ')}.`)
  }
  const run = (): unknown => command.run(broker, { topic: message.topic, ...request.args })
  return { topic: command.replyTopic, payload: await schedule(broker, command, run) }
}
