// Puts broker software through a throwaway run of the real host and engine, before an update trusts it.
import type { MqttClient } from 'mqtt'
import { randomUUID } from 'node:crypto'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { INTERNAL_USERNAME } from '../../access/policy'
import type { Link } from '../../client/managed-broker'
import { settlesWithin } from '../../base/deadline'
import type { EngineConfig } from '../../engines/engine'
import { messageOf } from '../../base/errors'
import type { Installation } from '../../install/software'
import { parseBrokerSettings } from '../../settings/broker'
import { HostProcess } from '../process/host-process'

// Sent in one go, since losses tend to show only when packets share a read.
const BURST = Array.from({ length: 200 }, (_, index) => String(index))
// Ample for a Raspberry Pi that saves to a slow card.
const STEP_DEADLINE_MS = 20_000
const END = 'end'

async function inTime(step: string, work: Promise<unknown>): Promise<void> {
  if (!(await settlesWithin(STEP_DEADLINE_MS, work))) throw new Error(`it never finished ${step}`)
  await work
}

/** One run of the broker, and the clients of that run. */
class Trial {
  private readonly clients: MqttClient[] = []

  constructor(private readonly link: Link) {}

  async live(qos: 0 | 1 | 2): Promise<void> {
    const { client, check } = await this.listener(`live-${qos}`)
    await inTime('a subscription', client.subscribeAsync(`live/${qos}`, { qos }))
    await this.publish(
      [...BURST, END].map((payload) => [`live/${qos}`, payload]),
      { qos },
    )
    await check(`messages at QoS ${qos}`)
  }

  async leaveData(): Promise<void> {
    const { client } = await this.listener('away')
    await inTime('a subscription', client.subscribeAsync('queued', { qos: 1 }))
    await inTime('a disconnect', client.endAsync())
    await this.publish(
      [...BURST, END].map((payload) => ['queued', payload]),
      { qos: 1 },
    )
    await this.publish(
      BURST.map((payload) => [`kept/${payload}`, payload]),
      { qos: 1, retain: true },
    )
  }

  async findData(): Promise<void> {
    await (await this.listener('away')).check('queued messages')
    const { client, check } = await this.listener('late')
    await inTime('a subscription', client.subscribeAsync('kept/#', { qos: 1 }))
    await this.publish([['kept/end', END]], { qos: 1 })
    await check('retained values', (first, second) => Number(first) - Number(second))
  }

  close(): void {
    for (const client of this.clients) client.end(true)
  }

  private async publish(
    messages: [string, string][],
    options: { qos: 0 | 1 | 2; retain?: boolean },
  ): Promise<void> {
    const { client } = await this.listener(`sender-${this.clients.length}`)
    const sent = messages.map(([topic, payload]) => client.publishAsync(topic, payload, options))
    await inTime(`publishing at QoS ${options.qos}`, Promise.all(sent))
  }

  /** Connects a client. `check` waits for the end mark, and compares what came before it with the burst. */
  private async listener(clientId: string): Promise<{
    client: MqttClient
    check: (what: string, order?: (first: string, second: string) => number) => Promise<void>
  }> {
    const { connect } = await import('mqtt')
    // Aedes has no part in a connection of MQTT 5.
    const client = connect({ ...this.link, protocolVersion: 4, clientId, clean: false, reconnectPeriod: 0 })
    this.clients.push(client)
    const received: string[] = []
    const ended = new Promise<void>((resolve) => {
      client.on('message', (_topic, payload) => {
        if (String(payload) === END) resolve()
        else received.push(String(payload))
      })
    })
    await inTime(
      'a connect',
      new Promise((resolve, reject) => client.once('connect', resolve).on('error', reject)),
    )
    return {
      client,
      async check(what, order) {
        await settlesWithin(STEP_DEADLINE_MS, ended)
        if (String(order ? received.toSorted(order) : received) === String(BURST)) return
        const disorder = received.length === BURST.length ? ', but not as they were sent' : ''
        throw new Error(`of ${BURST.length} ${what}, ${received.length} arrived${disorder}`)
      },
    }
  }
}

async function withBroker(
  folder: string,
  installation: Installation,
  steps: (trial: Trial) => Promise<void>,
): Promise<void> {
  const { username, password, tlsPassphrase, ...defaults } = parseBrokerSettings({})
  const internal = { username: INTERNAL_USERNAME, password: randomUUID() }
  const config: EngineConfig = {
    // No port is open but the private one.
    settings: { ...defaults, port: null },
    installation,
    access: { allowAnonymous: false, anonymousRules: [], accounts: [], internal },
    tls: undefined,
    dataFolder: folder,
    stateFolder: folder,
  }
  const host = new HostProcess({ log: () => undefined, event: () => undefined })
  let trial: Trial | undefined
  try {
    const { link } = await host.ask('start', config)
    if (!link) throw new Error('it opened no listener')
    await steps((trial = new Trial(link)))
  } finally {
    trial?.close()
    await host.stop()
  }
}

/** Rejects unless this Aedes delivers each message once and in order, and keeps its data through a restart. */
export async function selfCheck(installation: Installation): Promise<void> {
  const folder = await mkdtemp(path.join(tmpdir(), 'mqtt-manager-self-check-'))
  try {
    await withBroker(folder, installation, async (trial) => {
      for (const qos of [0, 1, 2] as const) await trial.live(qos)
      await trial.leaveData()
    })
    await withBroker(folder, installation, (trial) => trial.findData())
  } catch (cause) {
    throw new Error(`Version ${installation.version} failed the self-check: ${messageOf(cause)}.`, { cause })
  } finally {
    await rm(folder, { recursive: true, force: true })
  }
}
