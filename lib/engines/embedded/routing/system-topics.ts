import type { EngineStats } from '../../engine'
import type { Router } from './router'

// As often as Mosquitto.
const INTERVAL_MS = 10_000

/** Publishes the `$SYS` values under Mosquitto's names, now and whenever they change. Returns how to stop. */
export function publishSystemTopics(
  router: Router,
  version: string,
  readStats: () => EngineStats,
): () => void {
  const startedAt = performance.now()
  const publish = (): void => {
    const stats = readStats()
    const values = {
      version: `aedes version ${version}`,
      uptime: `${Math.floor((performance.now() - startedAt) / 1000)} seconds`,
      'clients/connected': stats.clients,
      'messages/received': stats.messagesIn,
      'messages/sent': stats.messagesOut,
      'publish/messages/received': stats.messagesIn,
      'publish/messages/sent': stats.messagesOut,
      'publish/messages/dropped': stats.dropped,
      'retained messages/count': stats.retained,
      'bytes/received': stats.bytesIn,
      'bytes/sent': stats.bytesOut,
    }
    for (const [name, value] of Object.entries(values))
      router.publishSystemValue(`$SYS/broker/${name}`, String(value))
  }
  publish()
  const timer = setInterval(publish, INTERVAL_MS)
  return () => clearInterval(timer)
}
