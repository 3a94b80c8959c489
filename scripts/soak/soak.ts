import { readFileSync } from 'node:fs'
import { setTimeout as delay } from 'node:timers/promises'
import type { EngineName } from '../../lib/settings/broker'
import { statusOf } from '../../lib/supervisor/status/status'
import type { Supervisor } from '../../lib/supervisor/supervisor'
import type { SlowSyncs } from '../harness/slow-syncs'
import type { SmallDisk } from '../harness/small-disk'
import { until } from '../harness/until'
import { KINDS, passBy, Publisher, readRetained, Subscriber } from './devices'

const PUBLISH_EVERY_MS = 100
const PASS_BY_EVERY_MS = 500
const END_SESSION_AFTER = 10
const RECOVERY_MS = 90_000
/** A kill frees all memory, so the rest of the run is one process's life. */
const PART_WITH_KILLS = 0.4

export interface Rig {
  engine: EngineName
  supervisor: Supervisor
  port: number
  disk: SmallDisk
  syncs: SlowSyncs
}

export interface Outcome {
  publishers: Publisher[]
  subscribers: Subscriber[]
  retained: Map<string, number>
  /** How often each thing was done. */
  tally: Map<string, number>
  kills: number
  /** Each second since the last kill. */
  residentBytes: number[]
}

type Trouble = [name: string, cause: () => Promise<unknown>]

const between = (low: number, high: number): number => low + Math.random() * (high - low)

function residentBytesOf(pid: number): number {
  return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1]) * 1024
}

/** Light, steady traffic, with one trouble after another. */
export class Soak {
  private readonly publishers: Publisher[]
  private readonly subscribers: Subscriber[]
  private readonly tally = new Map<string, number>()
  private residentBytes: number[] = []
  private kills = 0

  constructor(private readonly rig: Rig) {
    this.publishers = KINDS.map((kind) => new Publisher(rig.port, kind))
    this.subscribers = KINDS.map((kind) => new Subscriber(rig.port, kind))
  }

  async run(durationMs: number, tell: (line: string) => void): Promise<Outcome> {
    const { publishers, subscribers, tally } = this
    await Promise.all(subscribers.map((subscriber) => subscriber.subscribe()))
    const timers = [
      setInterval(() => publishers.forEach((publisher) => publisher.publishNext()), PUBLISH_EVERY_MS),
      setInterval(() => void this.churn(), PASS_BY_EVERY_MS),
      setInterval(() => this.measure(), 1_000),
    ]
    try {
      await this.cause(this.crashes(), durationMs * PART_WITH_KILLS, tell)
      await this.cause(this.nuisances(), durationMs * (1 - PART_WITH_KILLS), tell)
    } finally {
      timers.forEach(clearInterval)
    }
    // What has not come by then is reported as missing.
    await until(() => this.hasDrained(), 'the last messages', RECOVERY_MS).catch(() => undefined)
    const retained = await readRetained(this.rig.port)
    return { publishers, subscribers, retained, tally, kills: this.kills, residentBytes: this.residentBytes }
  }

  async close(): Promise<void> {
    await Promise.all([...this.publishers, ...this.subscribers].map(({ client }) => client.endAsync(true)))
  }

  private crashes(): Trouble[] {
    const kill = (): Promise<void> => this.kill()
    const onFullDisk: Trouble = ['kill on a full disk', () => this.withFullDisk(kill)]
    return [
      ['kill', kill],
      ['kill with a subscriber absent', () => Promise.all([this.vanish(), delay(1_000).then(kill)])],
      ['kill on a slow disk', () => this.withSlowSyncs(200, 2_000, kill)],
      // Mosquitto acknowledges what it has not saved.
      ...(this.rig.engine === 'embedded' ? [onFullDisk] : []),
    ]
  }

  private nuisances(): Trouble[] {
    return [
      ['full disk', () => this.withFullDisk()],
      ['slow disk', () => this.withSlowSyncs(200, 5_000)],
      ['absent subscriber', () => this.vanish()],
      ['sync of 8 s', () => this.withSlowSyncs(8_000, 9_000)],
    ]
  }

  private async cause(troubles: Trouble[], forMs: number, tell: (line: string) => void): Promise<void> {
    const endsAt = performance.now() + forMs
    while (performance.now() < endsAt) {
      for (const [name, cause] of troubles) {
        await delay(between(1_000, 4_000))
        if (performance.now() >= endsAt) return
        tell(name)
        await cause()
        this.count(name)
        await until(
          () => this.rig.supervisor.state.name === 'running',
          `the broker, after: ${name}`,
          RECOVERY_MS,
        )
      }
    }
  }

  /** The host is the embedded broker. Mosquitto saves when its host is killed, and cannot when it is itself. */
  private async kill(): Promise<void> {
    const { supervisor } = this.rig
    const failed = new Promise((resolve) => supervisor.once('fault', resolve))
    process.kill(statusOf(supervisor).hostPid ?? NaN, 'SIGKILL')
    this.kills++
    await failed
    this.residentBytes = []
    await until(() => supervisor.state.name === 'running', 'the restart', RECOVERY_MS)
  }

  private async withSlowSyncs(syncMs: number, forMs: number, then?: () => Promise<void>): Promise<void> {
    this.rig.syncs.setDelay(syncMs)
    await delay(forMs)
    await then?.()
    this.rig.syncs.setDelay(0)
  }

  private async withFullDisk(then?: () => Promise<void>): Promise<void> {
    const { disk, supervisor } = this.rig
    for (let second = 0; second < 5; second++) {
      disk.fill()
      await delay(1_000)
    }
    if (supervisor.notices.some(({ name }) => name.startsWith('disk-'))) this.count('warning of a full disk')
    await then?.()
    disk.makeRoom()
  }

  private async vanish(): Promise<void> {
    await this.subscribers[Math.floor(between(0, KINDS.length))]?.vanishFor(between(2_000, 6_000))
  }

  /** The sessions of MQTT 5 clients expire, and the others are ended on command. */
  private async churn(): Promise<void> {
    const { port, supervisor } = this.rig
    const number = this.count('passing client')
    await passBy(port, `passing-${number}`, number % 2 === 0 ? 4 : 5).catch(() => undefined)
    if (number % 2 === 0)
      await supervisor.ask('endSession', `passing-${number - END_SESSION_AFTER}`).catch(() => undefined)
  }

  private measure(): void {
    const { pid, hostPid } = statusOf(this.rig.supervisor)
    if (pid === null || hostPid === null) return
    try {
      this.residentBytes.push(residentBytesOf(hostPid) + (pid === hostPid ? 0 : residentBytesOf(pid)))
    } catch {
      // It has just been killed.
    }
  }

  private hasDrained(): boolean {
    return this.publishers.every(
      (publisher) =>
        publisher.unacknowledged === 0 &&
        this.subscribers.every((each) => each.missingFrom(publisher).length === 0),
    )
  }

  private count(name: string): number {
    const count = (this.tally.get(name) ?? 0) + 1
    this.tally.set(name, count)
    return count
  }
}
