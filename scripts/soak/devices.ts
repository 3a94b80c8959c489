// The clients of a soak run. They are MQTT.js, so that the broker is judged by somebody else's reading of MQTT.
import { connect, connectAsync, type IClientOptions, type MqttClient } from 'mqtt'
import { setTimeout as delay } from 'node:timers/promises'

const MAX_UNACKNOWLEDGED = 50
const RETAINED_TOPICS = 20
const RETAIN_EVERY = 5
const LARGE_EVERY = 100
const DAY_S = 86_400

export interface Kind {
  protocolVersion: 4 | 5
  qos: 1 | 2
}

export const KINDS: Kind[] = [
  { protocolVersion: 4, qos: 1 },
  { protocolVersion: 4, qos: 2 },
  { protocolVersion: 5, qos: 1 },
  { protocolVersion: 5, qos: 2 },
]

function optionsFor(port: number, clientId: string, protocolVersion: 4 | 5, expiryS: number): IClientOptions {
  const properties = protocolVersion === 5 ? { properties: { sessionExpiryInterval: expiryS } } : {}
  return { host: '127.0.0.1', port, clientId, protocolVersion, clean: false, ...properties }
}

/** It never subscribes again, so a session that the broker has forgotten shows as lost messages. */
function lastingClient(port: number, role: string, { protocolVersion, qos }: Kind): MqttClient {
  const options = optionsFor(port, `${role}-v${protocolVersion}-q${qos}`, protocolVersion, DAY_S)
  const client = connect({
    ...options,
    reconnectPeriod: 300,
    reconnectOnConnackError: true,
    resubscribe: false,
  })
  return client.on('error', () => undefined)
}

export class Publisher {
  readonly client: MqttClient
  readonly id: string
  /** The numbers of its messages that the broker has acknowledged. */
  readonly acknowledged: number[] = []
  /** By retained topic, the latest of those. */
  readonly retained = new Map<string, number>()
  refused = 0
  unacknowledged = 0
  private lastNumber = 0

  constructor(
    port: number,
    readonly kind: Kind,
  ) {
    this.client = lastingClient(port, 'publisher', kind)
    this.id = this.client.options.clientId ?? ''
  }

  publishNext(): void {
    if (!this.client.connected || this.unacknowledged >= MAX_UNACKNOWLEDGED) return
    const number = ++this.lastNumber
    const retain = number % RETAIN_EVERY === 0
    const topic = `soak/${this.id}/${retain ? (number / RETAIN_EVERY) % RETAINED_TOPICS : 'events'}`
    const payload = String(number).padEnd(number % LARGE_EVERY === 1 ? 20_000 : 64)
    this.unacknowledged++
    this.client.publish(topic, payload, { qos: this.kind.qos, retain }, (error) => {
      this.unacknowledged--
      if (error) this.refused++
      else this.acknowledged.push(number)
      if (!error && retain) this.retained.set(topic, Math.max(number, this.retained.get(topic) ?? 0))
    })
  }
}

export class Subscriber {
  readonly client: MqttClient
  readonly id: string
  /** By publisher, how often each number has come. */
  private readonly received = new Map<string, number[]>()

  constructor(
    port: number,
    readonly kind: Kind,
  ) {
    this.client = lastingClient(port, 'subscriber', kind)
    this.id = this.client.options.clientId ?? ''
    this.client.on('message', (topic, payload) => {
      const [publisher = '', number] = [topic.split('/')[1], parseInt(payload.toString())]
      const counts = this.received.get(publisher) ?? []
      counts[number] = (counts[number] ?? 0) + 1
      this.received.set(publisher, counts)
    })
  }

  async subscribe(): Promise<void> {
    await this.client.subscribeAsync('soak/#', { qos: this.kind.qos })
  }

  /** Loses its connection without a word. */
  async vanishFor(ms: number): Promise<void> {
    const { client } = this
    if (!client.connected) return
    const { reconnectPeriod = 0 } = client.options
    client.options.reconnectPeriod = ms
    client.stream.destroy()
    await delay(ms)
    client.options.reconnectPeriod = reconnectPeriod
  }

  missingFrom({ id, acknowledged }: Publisher): number[] {
    const counts = this.received.get(id) ?? []
    return acknowledged.filter((number) => counts[number] === undefined)
  }

  repeatsFrom({ id }: Publisher): number {
    return (this.received.get(id) ?? []).filter((count) => count > 1).length
  }
}

/** A client that is never seen again, and leaves behind a session that collects messages until it ends. */
export async function passBy(port: number, clientId: string, protocolVersion: 4 | 5): Promise<void> {
  const options = { ...optionsFor(port, clientId, protocolVersion, 3), reconnectPeriod: 0 }
  const client = await connectAsync(`mqtt://127.0.0.1:${port}`, options, false)
  client.on('error', () => undefined)
  client.subscribe([`own/${clientId}`, 'soak/+/0'], { qos: 1 }, () => client.end(true))
}

/** The numbers in the retained values, by topic. */
export async function readRetained(port: number): Promise<Map<string, number>> {
  const client = await connectAsync({ host: '127.0.0.1', port, reconnectPeriod: 0 })
  const values = new Map<string, number>()
  const ended = new Promise<void>((resolve) => {
    client.on('message', (topic, payload, { retain }) => {
      if (retain) values.set(topic, parseInt(payload.toString()))
      else if (topic === 'end') resolve()
    })
  })
  await client.subscribeAsync(['soak/#', 'end'])
  client.publish('end', '')
  await ended
  await client.endAsync()
  return values
}
