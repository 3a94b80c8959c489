import type { RunningEngine } from '../../engines/engine'
import type { BridgeStatus } from '../../host/bridges/status'
import type { HostEvent } from '../../host/protocol'
import type { HostProcess } from '../process/host-process'

export type BrokerState =
  | { name: 'stopped' }
  | { name: 'installing' }
  | { name: 'starting' }
  /** `since` is a reading of `performance.now()`, which setting the clock does not move. */
  | { name: 'running'; host: HostProcess; engine: RunningEngine; since: number }
  | { name: 'stopping' }
  | { name: 'failed'; cause: Error }

export type BrokerEvent =
  | HostEvent
  | { type: 'state'; at: number; state: BrokerState['name']; error?: string }
  | { type: 'bridge'; at: number; bridge: BridgeStatus }
