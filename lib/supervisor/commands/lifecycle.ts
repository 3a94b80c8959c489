import * as v from 'valibot'
import { INSTALL_SCOPES } from '../../settings/broker'
import { choice, parseFields } from '../../settings/fields'
import { checkRestart } from '../process/restart-check'
import { statusOf } from '../status/status'
import type { Supervisor } from '../supervisor'
import type { Command } from './command'

function thenStatus(change: (broker: Supervisor) => Promise<void>): Command {
  return {
    replyTopic: 'status',
    async run(broker) {
      await change(broker)
      return statusOf(broker)
    },
  }
}

export const lifecycleCommands: Record<string, Command> = {
  start: thenStatus((broker) => broker.start()),
  stop: { ...thenStatus((broker) => broker.stop()), timing: 'interrupt' },
  restart: thenStatus(async (broker) => {
    await checkRestart(broker.state, broker.validSettings)
    await broker.stop()
    await broker.start()
  }),
  status: { replyTopic: 'status', timing: 'query', run: statusOf },
  install: {
    replyTopic: 'install',
    async run(broker, args) {
      const schema = v.object({ scope: choice(INSTALL_SCOPES, broker.settings.installScope) })
      const { installation, alreadyInstalled } = await broker.install(
        parseFields(schema, args, 'argument').scope,
      )
      const { binary, scope, version } = installation
      return { ok: true, binary, scope, version, alreadyInstalled }
    },
  },
  'check-update': {
    replyTopic: 'update',
    timing: 'query',
    slow: true,
    run: (broker) => broker.maintenance.checkUpdate(),
  },
  update: { replyTopic: 'update', run: (broker) => broker.update() },
}
