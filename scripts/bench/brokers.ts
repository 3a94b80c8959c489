// The brokers that scenes run against, each in its own process on a loopback port.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { parseBrokerSettings } from '../../lib/settings/broker'
import { Supervisor } from '../../lib/supervisor/supervisor'
import { freePort, isListening } from '../harness/ports'
import { findProgram } from '../harness/programs'
import { until } from '../harness/until'

export interface BenchBroker {
  port: number
  readonly pid: number
  stop(): Promise<void>
}

const newFolder = (): string => mkdtempSync(path.join(tmpdir(), 'mqtt-bench-'))

/** Our broker, as the broker node starts it. `fields` are the node's fields that differ from the defaults. */
export async function startOurs(fields: object = {}): Promise<BenchBroker & { supervisor: Supervisor }> {
  const userDir = newFolder()
  const port = await freePort()
  const supervisor = new Supervisor('bench', userDir)
  const stop = async (): Promise<void> => {
    await supervisor.retire()
    rmSync(userDir, { recursive: true, force: true })
  }
  await supervisor.configure(parseBrokerSettings({ port, updateCheckEnabled: false, ...fields }))
  const { state } = supervisor
  if (state.name !== 'running') {
    await stop()
    throw state.name === 'failed' ? state.cause : new Error('The broker did not start.')
  }
  return {
    port,
    supervisor,
    stop,
    get pid() {
      return (supervisor.state.name === 'running' ? supervisor.state.host.pid : undefined) ?? NaN
    },
  }
}

async function startProgram(program: string, args: string[], port: number): Promise<BenchBroker> {
  const child = spawn(program, args, { stdio: 'ignore' })
  const exited = once(child, 'exit')
  const kill = (): void => void child.kill('SIGKILL')
  process.once('exit', kill)
  await until(() => isListening(port), `${program} to listen`)
  return {
    port,
    pid: child.pid ?? NaN,
    async stop() {
      process.off('exit', kill)
      kill()
      await exited
    },
  }
}

export async function startStockAedes(): Promise<BenchBroker> {
  const port = await freePort()
  return startProgram(process.execPath, [path.join(__dirname, 'stock-aedes.js'), String(port)], port)
}

/** A plain Mosquitto, with these lines added to its config. Undefined if this machine has none. */
export async function startMosquitto(moreConfig: string[] = []): Promise<BenchBroker | undefined> {
  const program = findProgram('mosquitto')
  if (program === undefined) return undefined
  const port = await freePort()
  const folder = newFolder()
  const config = path.join(folder, 'mosquitto.conf')
  writeFileSync(config, [`listener ${port} 127.0.0.1`, 'allow_anonymous true', ...moreConfig, ''].join('\n'))
  return startProgram(program, ['-c', config], port).finally(() => rmSync(folder, { recursive: true }))
}

/** Runs scenes against a broker, and stops it whatever happens. */
export async function using<Broker extends BenchBroker | undefined, Result>(
  starting: Promise<Broker>,
  scenes: (broker: Broker) => Promise<Result>,
): Promise<Result> {
  const broker = await starting
  return scenes(broker).finally(() => broker?.stop())
}

/** A process's resident memory, in millions of bytes; on Linux `VmHWM` is its peak. NaN on Windows. */
export function memoryMb(pid: number, kind: 'VmRSS' | 'VmHWM' = 'VmRSS'): number {
  if (process.platform === 'win32') return NaN
  const status = `/proc/${pid}/status`
  const kib = existsSync(status)
    ? new RegExp(`${kind}:\\s*(\\d+)`).exec(readFileSync(status, 'utf8'))?.[1]
    : execFileSync('ps', ['-o', 'rss=', '-p', String(pid)], { encoding: 'utf8' })
  return (Number(kib) * 1024) / 1e6
}
