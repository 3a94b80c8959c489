import { PermanentError } from '../../base/errors'
import type { BrokerSettings } from '../../settings/broker'
import type { BrokerState } from '../status/state'

/** Throws if a broker that works would not come back from a restart, because its own config has a fault. */
export async function checkRestart(state: BrokerState, settings: BrokerSettings | undefined): Promise<void> {
  if (state.name !== 'running' || !settings?.configPath) return
  await state.host.ask('checkRestart').catch((cause: unknown) => {
    // A broker that cannot even answer is one that needs its restart.
    if (!(cause instanceof PermanentError)) return
    throw new Error(`The broker was not restarted, and runs on as it was. ${cause.message}`, { cause })
  })
}
