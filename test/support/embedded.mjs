import { cpSync } from 'node:fs'
import { createRequire } from 'node:module'
import { FULL_ACCESS } from '#lib/access/rules'
import { EmbeddedEngine } from '#lib/engines/embedded/engine'
import { parseBrokerSettings } from '#lib/settings/broker'
import { afterTest, tempFolder } from './cleanup.mjs'
import { connectWire, subscribePacket } from './wire.mjs'

const INTERNAL = { username: 'internal', password: 'secret' }

/**
 * The embedded engine in the test's own process, which starts in a few milliseconds. Persistence is on if
 * there is a `dataFolder`. The other options are the node's fields.
 */
export async function startEngine({ dataFolder, retained, rules = FULL_ACCESS, ...fields } = {}) {
  const reports = { published: [], logs: [], events: [], failures: [], notices: {} }
  const engine = new EmbeddedEngine(
    {
      settings: { ...parseBrokerSettings(fields), port: 0 },
      installation: { binary: createRequire(import.meta.url).resolve('aedes'), version: '1.2.3' },
      access: { allowAnonymous: true, anonymousRules: rules, accounts: [], internal: INTERNAL },
      dataFolder,
    },
    {
      published: ({ topic }) => reports.published.push(topic),
      log: (_level, line) => reports.logs.push(line),
      // As on its way to Node-RED, where anything but plain data would end the broker's process.
      event: (event) => reports.events.push(structuredClone(event)),
      notice: (name, message) => {
        reports.notices[name] = message
        if (message) reports.events.push({ type: 'warning', message })
      },
      failed: (error) => reports.failures.push(error),
    },
  )
  afterTest(() => engine.stop())
  const { listeners, link } = await engine.start(retained)
  const [{ port }] = listeners
  const connect = (options) => connectWire(port, options)
  return {
    ...reports,
    engine,
    port,
    link,
    connect,
    connectInternal: (options) => connectWire(link.port, { ...INTERNAL, ...options }),
    subscriber: async (filter, qos, options) =>
      (await connect(options)).exchange(subscribePacket(filter, qos)),
    eventsOf: (type) => reports.events.filter((event) => event.type === type),
    warnings: () => reports.events.flatMap(({ message }) => message ?? []).join('\n'),
  }
}

/** Starts a second broker on what a crash at this moment would leave behind. */
export function startFromCrash(dataFolder, fields) {
  const copy = tempFolder()
  cpSync(dataFolder, copy, { recursive: true })
  return startEngine({ ...fields, dataFolder: copy })
}
