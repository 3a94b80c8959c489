import { memoryMb, startOurs, using } from './brokers'
import { figure, printTable, ratio } from './compare'
import { runLoad, whenReceived } from './load'
import { RawClient } from './raw-client'

const CONNECTING_AT_ONCE = 250
const ROOMY = {
  maxQueuedMessages: 1_000_000,
  maxQueuedBytes: 256 * 2 ** 20,
  maxRetainedMessages: 1_000_000,
  maxRetainedBytes: 256 * 2 ** 20,
}

type Ours = Awaited<ReturnType<typeof startOurs>>

/** Measurements by name, in seconds, or in MB if the name says memory. */
type Steps = Record<string, number>

export async function secondsFor(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now()
  await work()
  return (performance.now() - startedAt) / 1000
}

export async function publish(port: number, load: Parameters<typeof runLoad>[1]): Promise<number> {
  const { seconds, lost } = await runLoad(port, { subscribers: 0, ...load })
  if (lost > 0) throw new Error(`${lost} messages were not acknowledged.`)
  return seconds
}

async function receive(clients: RawClient[], each: number): Promise<void> {
  let waitingFor = 0
  await whenReceived(clients, () => {
    while ((clients[waitingFor]?.received ?? 0) >= each) waitingFor++
    return waitingFor === clients.length
  })
  const lost = clients.reduce((sum, { received }) => sum + each - received, 0)
  if (lost !== 0) throw new Error(`${lost} messages were lost.`)
}

export async function restart({ supervisor }: Ours): Promise<void> {
  await supervisor.stop()
  await supervisor.start()
}

async function connections(broker: Ours, count: number): Promise<Steps> {
  const { port } = broker
  const clients: RawClient[] = []
  const join = async (): Promise<RawClient> => (await RawClient.connect(port)).subscribe('bench/#', 0)
  const steps = {
    'connect and subscribe': await secondsFor(async () => {
      while (clients.length < count)
        clients.push(...(await Promise.all(Array.from({ length: CONNECTING_AT_ONCE }, join))))
    }),
    'send each 100 messages': await secondsFor(() =>
      Promise.all([receive(clients, 100), publish(port, { qos: 1, messages: 100 })]),
    ),
    memory: memoryMb(broker.pid),
  }
  for (const client of clients) client.close()
  return steps
}

async function retainedTopics(broker: Ours, count: number): Promise<Steps> {
  const { port } = broker
  return {
    'store at QoS 1': await publish(port, { qos: 1, retain: true, topics: count, messages: count }),
    memory: memoryMb(broker.pid),
    restart: await secondsFor(() => restart(broker)),
    'send all to a new subscriber': await secondsFor(async () => {
      await receive([await (await RawClient.connect(port)).subscribe('bench/#', 0)], count)
    }),
  }
}

async function queuedMessages(broker: Ours, count: number): Promise<Steps> {
  const { port } = broker
  const connect = (): Promise<RawClient> => RawClient.connect(port, { clientId: 'away', clean: false })
  const away = await (await connect()).subscribe('bench/#', 1)
  away.close()
  return {
    'queue at QoS 1': await publish(port, { qos: 1, messages: count }),
    memory: memoryMb(broker.pid),
    restart: await secondsFor(() => restart(broker)),
    deliver: await secondsFor(async () => receive([await connect()], count)),
  }
}

const SCENES = [
  { name: 'Connections', measure: connections, small: 1_000 },
  { name: 'Retained topics', measure: retainedTopics, small: 100_000 },
  { name: 'Queued messages', measure: queuedMessages, small: 100_000 },
]

export async function run(): Promise<void> {
  for (const { name, measure, small } of SCENES) {
    const large = 10 * small
    const few = await using(startOurs(ROOMY), (broker) => measure(broker, small))
    const many = await using(startOurs(ROOMY), (broker) => measure(broker, large))
    const rows = Object.keys(few).map((step) => {
      const unit = step === 'memory' ? ' MB' : ' s'
      return [step, figure(few[step], unit), figure(many[step], unit), ratio(many[step], few[step])]
    })
    printTable('Ten times the work', [name, figure(small), figure(large), 'Growth'], rows)
  }
}
