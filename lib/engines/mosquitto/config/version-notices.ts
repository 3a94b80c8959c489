import satisfies from 'semver/functions/satisfies.js'
import { isWebSocket, type Listener } from '../../../settings/listeners'
import type { EngineNotice } from '../../engine'

/** A warning and not a refusal, because distributions mend flaws without changing the version. */
export function versionNotices(version: string, listeners: Listener[]): EngineNotice[] {
  if (!listeners.some(isWebSocket) || !satisfies(version, '2.1.0 - 2.1.2')) return []
  const message =
    `The WebSocket listeners of Mosquitto ${version} have a flaw that may let a client run code on this ` +
    'machine. Update to 2.1.3 or later, unless your distribution has mended it, or turn them off.'
  return [{ name: 'unsafe-version', message }]
}
