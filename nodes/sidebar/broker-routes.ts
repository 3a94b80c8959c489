import * as v from 'valibot'
import type { BrokerStats } from '../../lib/host/protocol'
import { exactText, integer } from '../../lib/settings/fields'
import { runCommand } from '../../lib/supervisor/commands/run'
import { statusOf, type BrokerStatus } from '../../lib/supervisor/status/status'
import { addAdminRoute } from '../shared/admin-routes'
import type { Runtime } from '../shared/runtime'
import { deviceAddresses } from './addresses'
import { addBrokerRoute } from './broker-route'

export interface BrokerSummary {
  id: string
  name: string
  status: BrokerStatus
  /** The URLs to give a device. */
  addresses: string[]
}

export interface TimedStats extends BrokerStats {
  at: number
}

/** The routes for a broker as a whole: its state, commands, counters, clients and log. */
export function registerBrokerRoutes(runtime: Runtime): void {
  addAdminRoute(runtime.RED, {
    method: 'get',
    path: 'brokers',
    permission: 'read',
    handle: (request): BrokerSummary[] =>
      runtime.brokers.deployed().map(({ supervisor, name }) => {
        const status = statusOf(supervisor)
        return {
          id: supervisor.id,
          name,
          status,
          addresses: deviceAddresses(status.listeners, request.hostname),
        }
      }),
  })

  addBrokerRoute(runtime, {
    method: 'post',
    path: 'command',
    permission: 'write',
    input: v.unknown(),
    handle: async (broker, payload) => (await runCommand(broker, { payload })).payload,
  })

  addBrokerRoute(runtime, {
    method: 'get',
    path: 'stats',
    permission: 'read',
    input: v.unknown(),
    handle: async (broker): Promise<TimedStats> => ({ ...(await broker.ask('stats')), at: Date.now() }),
  })

  addBrokerRoute(runtime, {
    method: 'get',
    path: 'clients',
    permission: 'read',
    input: v.object({ search: exactText() }),
    handle: (broker, { search }) => broker.ask('findClients', search),
  })

  addBrokerRoute(runtime, {
    method: 'get',
    path: 'log',
    permission: 'read',
    input: v.object({ after: integer(0, 0), at: integer(0, 0) }),
    handle({ log }, { after, at }) {
      // The numbers start again with Node-RED, so only its time tells whether a line is the asker's last.
      const [known] = log.after(after - 1)
      return log.after(known && (at === 0 || at === known.at) ? after : 0)
    },
  })
}
