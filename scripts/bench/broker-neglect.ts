// The embedded engine with sessions that nobody ends, and on a slow disk.
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { encodePublish, publishFlags } from '../../lib/mqtt/publish'
import { statusOf } from '../../lib/supervisor/status/status'
import { SlowSyncs } from '../harness/slow-syncs'
import { publish, restart, secondsFor } from './broker-scale'
import { memoryMb, startOurs, using } from './brokers'
import { alternate, figure, median, printTable, ratio } from './compare'
import { roundTripMs, runLoad } from './load'
import { RawClient } from './raw-client'

const SESSIONS = 200
const SLOW_SYNC_MS = 200

type Ours = Awaited<ReturnType<typeof startOurs>>

function diskMb({ supervisor }: Ours): number {
  const folder = statusOf(supervisor).persistenceLocation ?? ''
  return readdirSync(folder).reduce((sum, name) => sum + statSync(path.join(folder, name)).size, 0) / 1e6
}

/** Leaves sessions on `#`, and measures after each total of messages. */
async function backlogRows(broker: Ours, sessions: number, totals: number[]): Promise<string[][]> {
  for (let index = 0; index < sessions; index++) {
    const client = await RawClient.connect(broker.port, { clientId: `away-${index}`, clean: false })
    ;(await client.subscribe('#', 1)).close()
  }
  const rows = []
  let sent = 0
  for (const total of totals) {
    await publish(broker.port, { qos: 1, messages: total - sent })
    sent = total
    rows.push([
      figure(sessions),
      figure(total),
      figure(memoryMb(broker.pid, 'VmHWM'), ' MB'),
      figure(diskMb(broker), ' MB'),
    ])
  }
  rows.at(-1)?.push(figure(await secondsFor(() => restart(broker)), ' s'))
  const kept = (await broker.supervisor.ask('sessions')).filter(({ queued }) => queued === sent).length
  if (kept !== sessions) throw new Error(`Only ${kept} sessions have all their messages.`)
  return rows
}

/** The round trip at QoS 0, while another client keeps the disk busy with retained QoS 1 values. */
async function slowDiskRow(): Promise<string[]> {
  const folder = mkdtempSync(path.join(tmpdir(), 'mqtt-bench-'))
  const syncs = new SlowSyncs(folder)
  const { env } = process
  process.env = { ...env, ...syncs.environment }
  const starting = startOurs().finally(() => (process.env = env))
  const results = await using(starting, ({ port }) =>
    alternate([0, SLOW_SYNC_MS], async (delayMs) => {
      syncs.setDelay(delayMs)
      const writer = await RawClient.connect(port)
      let count = 0
      const write = setInterval(
        () =>
          writer.socket.write(encodePublish(publishFlags(1, true), 'kept', 1, undefined, String(count++))),
        10,
      )
      const time = await roundTripMs(port, { trips: 20_000 })
      clearInterval(write)
      syncs.setDelay(0)
      await runLoad(port, { qos: 1, retain: true, subscribers: 0, messages: 1 }).finally(() => writer.close())
      return time
    }),
  ).finally(() => rmSync(folder, { recursive: true }))
  const [fast, slow] = results.map(median)
  return [figure(fast, ' ms'), figure(slow, ' ms'), ratio(slow, fast), 'at most 2×']
}

export async function run(): Promise<void> {
  printTable(
    'Absent sessions on #. Targets: 128 MB of memory, 30 MB of disk at 30,000, a restart within 3 s at 100,000',
    ['Sessions', 'Messages', 'Peak memory', 'Disk', 'Restart'],
    [
      ...(await using(startOurs(), (broker) => backlogRows(broker, SESSIONS, [30_000, 100_000]))),
      ...(await using(startOurs({ maxQueuedMessages: 1e6, maxQueuedBytes: 2 ** 28 }), (broker) =>
        backlogRows(broker, 1, [1e6]),
      )),
    ],
  )
  if (process.platform !== 'linux') return
  printTable(
    'QoS 0 round trip beside retained writes',
    ['Fast disk', `Syncs of ${SLOW_SYNC_MS} ms`, 'Ratio', 'Target'],
    [await slowDiskRow()],
  )
}
