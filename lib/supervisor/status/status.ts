import type { CertificateInfo } from '../../access/tls/load'
import type { BridgeStatus } from '../../host/bridges/status'
import type { UpdateInfo } from '../../install/software'
import type { EngineName } from '../../settings/broker'
import type { Listener } from '../../settings/listeners'
import { dataFolderOf } from '../process/launch'
import type { BrokerState } from './state'
import type { Supervisor } from '../supervisor'

/** The reply to `status`. What comes from the settings is null while they are wrong. */
export interface BrokerStatus {
  running: boolean
  state: BrokerState['name']
  engine: EngineName | null
  version: string | null
  port: number | null
  bind: string | null
  binary: string | null
  scope: string | null
  persistence: boolean | null
  persistenceLocation: string | null
  updateCheckEnabled: boolean | null
  updateCheckIntervalMin: number | null
  lastUpdateInfo: UpdateInfo | null
  /** The broker's own process, and the one that supervises it. They are the same for the embedded engine. */
  pid: number | null
  hostPid: number | null
  uptimeMs: number
  restarts: number
  lastError: string | null
  warnings: string[]
  /** The latest word from an install or update that is under way. */
  progress: string | null
  listeners: Listener[]
  /** Null unless a running listener uses one. */
  certificate: CertificateInfo | null
  bridges: BridgeStatus[]
}

export function statusOf(broker: Supervisor): BrokerStatus {
  const { state, validSettings: settings, maintenance } = broker
  const running = state.name === 'running' ? state : undefined
  return {
    running: running !== undefined,
    state: state.name,
    engine: settings?.engine ?? null,
    version: running?.engine.version ?? maintenance.installation?.version ?? null,
    port: settings?.port ?? null,
    bind: settings?.bind ?? null,
    binary: maintenance.installation?.binary ?? null,
    scope: maintenance.installation?.scope ?? null,
    persistence: settings?.persistence ?? null,
    persistenceLocation: settings ? dataFolderOf(broker, settings) : null,
    updateCheckEnabled: settings?.updateCheckEnabled ?? null,
    updateCheckIntervalMin: settings?.updateCheckInterval ?? null,
    lastUpdateInfo: maintenance.lastUpdateInfo ?? null,
    pid: running?.engine.pid ?? null,
    hostPid: running?.host.pid ?? null,
    uptimeMs: running ? Math.round(performance.now() - running.since) : 0,
    restarts: broker.restarts,
    lastError: broker.lastError ?? null,
    warnings: broker.notices.map(({ message }) => message),
    progress: maintenance.progress ?? null,
    listeners: running?.engine.listeners ?? [],
    certificate: (running && structuredClone(broker.security.certificates.loaded?.info)) ?? null,
    bridges: broker.bridges.statuses,
  }
}
