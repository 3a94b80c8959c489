// `npm run soak -- DURATION [ENGINE]`: a broker under churn, kills, and a slow and a full disk. Linux only.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { messageOf } from '../../lib/base/errors'
import { ENGINE_NAMES, parseBrokerSettings, type EngineName } from '../../lib/settings/broker'
import { Supervisor } from '../../lib/supervisor/supervisor'
import { freePort } from '../harness/ports'
import { findProgram } from '../harness/programs'
import { providePackages } from '../harness/provide-packages'
import { SlowSyncs } from '../harness/slow-syncs'
import { SmallDisk } from '../harness/small-disk'
import { Soak } from './soak'
import { judge, type Finding } from './verdict'

const DISK_BYTES = 64 * 1024 * 1024
const UNIT_MS: Record<string, number> = { s: 1_000, m: 60_000, h: 3_600_000 }
const USAGE = `Give a duration, such as 90s, 20m or 8h, and perhaps an engine: ${ENGINE_NAMES.join(' or ')}.`

function parseArguments([duration = '', name = 'embedded', ...rest]: string[]): [number, EngineName] {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d+)?)\s*([smh])?$/.exec(duration.trim().toLowerCase()) ?? []
  const durationMs = Number(amount) * (UNIT_MS[unit] ?? 0)
  const engine = ENGINE_NAMES.find((each) => each === name.toLowerCase())
  if (!(durationMs > 0) || !engine || rest.length > 0) throw new Error(USAGE)
  return [durationMs, engine]
}

function tell(line: string): void {
  console.log(`${(performance.now() / 1000).toFixed(0).padStart(6)} s  ${line}`)
}

async function soakOn(
  disk: SmallDisk,
  userDir: string,
  engine: EngineName,
  durationMs: number,
): Promise<Finding[]> {
  if (engine === 'mosquitto') await providePackages(['mosquitto'])
  const syncs = new SlowSyncs(userDir)
  Object.assign(process.env, syncs.environment)
  const port = await freePort()
  const settings = parseBrokerSettings({
    engine,
    port,
    binaryPath: engine === 'mosquitto' ? syncs.wrap(findProgram('mosquitto') ?? 'mosquitto') : '',
    persistenceLocation: path.join(disk.folder, 'data'),
    sessionExpiry: 300,
    updateCheckEnabled: false,
  })
  const faults: Error[] = []
  const supervisor = new Supervisor('soak', userDir)
    .on('notice', (message) => tell(`  ${message}`))
    .on('fault', (error) => {
      faults.push(error)
      tell(`  ${error.message.split('\n')[0] ?? ''}`)
    })
  await supervisor.configure(settings)
  const soak = new Soak({ engine, supervisor, port, disk, syncs })
  try {
    if (faults[0]) throw faults[0]
    return judge(await soak.run(durationMs, tell), faults)
  } finally {
    syncs.setDelay(0)
    await soak.close()
    await supervisor.retire()
  }
}

async function main(args: string[]): Promise<boolean> {
  const [durationMs, engine] = parseArguments(args)
  const disk = await SmallDisk.mount(DISK_BYTES)
  const userDir = await mkdtemp(path.join(tmpdir(), 'mqtt-soak-'))
  try {
    const findings = await soakOn(disk, userDir, engine, durationMs)
    for (const { text, passed } of findings) {
      console.log(`${(passed === undefined ? '' : passed ? 'ok' : 'FAILED').padEnd(7)}${text}`)
    }
    return findings.every(({ passed }) => passed !== false)
  } finally {
    await disk.unmount()
    await rm(userDir, { recursive: true, force: true })
  }
}

main(process.argv.slice(2)).then(
  (passed) => process.exit(passed ? 0 : 1),
  (error: unknown) => {
    console.error(messageOf(error))
    process.exit(1)
  },
)
