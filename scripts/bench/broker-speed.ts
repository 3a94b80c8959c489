import { startMosquitto, startOurs, startStockAedes, using, type BenchBroker } from './brokers'
import { alternate, figure, median, printTable, ratio } from './compare'
import { roundTripMs, runDevices, runLoad, type Load, type Outcome } from './load'
import { RawClient } from './raw-client'

const RUN_MS = 800

interface Scene {
  name: string
  load: Load
  /** Without it, there is one publisher. */
  devices?: number
  against?: 'stock Aedes'
  target: string
}

/** A broker, and the version of MQTT that it is spoken to in. */
interface Contender {
  port: number
  protocolVersion: 4 | 5
}

// More topics than messages under way, so that no write makes another unnecessary.
const RETAINED: Load = { qos: 1, retain: true, topics: 1_000 }

const SCENES: Scene[] = [
  { name: 'QoS 0, one to one', load: { qos: 0 }, target: '8×' },
  { name: 'QoS 1, one to one', load: { qos: 1 }, target: '6×' },
  { name: 'QoS 0, one to 50', load: { qos: 0, subscribers: 50 }, target: '25×' },
  { name: 'QoS 1, 200 devices to one', load: { qos: 1 }, devices: 200, target: '1×' },
  { name: 'QoS 1 retained, ours on disk', load: RETAINED, against: 'stock Aedes', target: '0.5×' },
  {
    name: 'The same, with no subscriber',
    load: { ...RETAINED, subscribers: 0 },
    against: 'stock Aedes',
    target: '',
  },
]

// Mosquitto's default drops what more than 1,000 messages wait for, which would end a scene in a loss.
const MOSQUITTO_CONFIG = ['set_tcp_nodelay true', 'max_queued_messages 100000']

const rateOf = (outcomes: Outcome[]): number => median(outcomes.map(({ perSecond }) => perSecond))
const lossOf = (outcomes: Outcome[]): number => outcomes.reduce((sum, { lost }) => sum + lost, 0)

async function throughputRow(
  contenders: Contender[],
  { name, load, devices, against, target }: Scene,
): Promise<string[]> {
  const results = await alternate(contenders, ({ port, protocolVersion }) => {
    const timed = { ...load, protocolVersion, durationMs: RUN_MS }
    return devices === undefined ? runLoad(port, timed) : runDevices(port, devices, timed)
  })
  const [ours3, ours5, aedes = NaN, mosquitto3, mosquitto5] = results.map(rateOf)
  const peer = (mosquitto = 0): number => (against ? aedes : Math.max(aedes, mosquitto))
  const rates = [ours3, ours5, aedes, mosquitto3, mosquitto5].map((rate) => figure(rate, '/s'))
  const ratios = `${ratio(ours3, peer(mosquitto3))}, ${ratio(ours5, peer(mosquitto5))} ${against ?? 'the faster'}`
  return [name, ...rates, ratios, target, results.map(lossOf).join(', ')]
}

async function roundTripRow(contenders: Contender[]): Promise<string[]> {
  const results = await alternate(
    contenders,
    ({ port, protocolVersion }) => roundTripMs(port, { trips: 1_000, protocolVersion }),
    { rounds: 40, warmUps: 5 },
  )
  const [ours3, ours5, aedes, mosquitto3, mosquitto5] = results.map(median)
  const times = [ours3, ours5, aedes, mosquitto3, mosquitto5].map((time) => figure(time, ' ms'))
  const ratios = `${ratio(ours3, mosquitto3)}, ${ratio(ours5, mosquitto5)} Mosquitto`
  return ['Round trip, median', ...times, ratios, 'at most 1.15×']
}

/** Stock Aedes is left out, because it stops delivering altogether. */
async function stalledReaderRows({ port }: BenchBroker): Promise<string[][]> {
  const rows = []
  for (const qos of [0, 1] as const) {
    const measure = async (withStalled: boolean): Promise<Outcome> => {
      const stalled = withStalled
        ? await (await RawClient.connect(port)).subscribe('bench/#', qos)
        : undefined
      stalled?.socket.pause()
      return runLoad(port, { qos, durationMs: 1.5 * RUN_MS }).finally(() => stalled?.close())
    }
    const results = await alternate([false, true], measure, { warmUps: 0 })
    const [alone, beside] = results.map(rateOf)
    rows.push([
      `QoS ${qos}`,
      figure(alone, '/s'),
      figure(beside, '/s'),
      ratio(beside, alone),
      'over 0.8×',
      String(lossOf(results.flat())),
    ])
  }
  return rows
}

export async function run(): Promise<void> {
  const started = await Promise.all([startOurs(), startStockAedes(), startMosquitto(MOSQUITTO_CONFIG)])
  const [ours, aedes, mosquitto] = started
  const inBoth = ({ port }: BenchBroker): Contender[] => [
    { port, protocolVersion: 4 },
    { port, protocolVersion: 5 },
  ]
  const contenders = [...inBoth(ours), ...inBoth(aedes).slice(0, 1), ...(mosquitto ? inBoth(mosquitto) : [])]
  const brokers = started.filter((broker) => broker !== undefined)
  try {
    const roundTrip = await roundTripRow(contenders)
    const rows = []
    for (const scene of SCENES) rows.push(await throughputRow(contenders, scene))
    const head = [
      'Scene',
      'Ours, 3.1.1',
      'Ours, 5',
      'Stock Aedes',
      'Mosquitto, 3.1.1',
      'Mosquitto, 5',
      'Ratios',
      'Target',
      'Lost',
    ]
    printTable('Speed of the embedded engine', head, [...rows, roundTrip])
  } finally {
    await Promise.all(brokers.map((broker) => broker.stop()))
  }
  printTable(
    'One to one, while another subscriber has stopped reading',
    ['Scene', 'Alone', 'Beside it', 'Ratio', 'Target', 'Lost'],
    await using(startOurs(), stalledReaderRows),
  )
}
