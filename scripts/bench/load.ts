import { generate } from 'mqtt-packet'
import { median } from './compare'
import { RawClient } from './raw-client'

export const PAYLOAD = Buffer.alloc(64, 'x')
const MAX_UNDELIVERED = 500
// Whatever has not arrived after this long a silence counts as lost.
const SILENCE_MS = 3_000
const TOPIC_DIGITS = 7
const PACKET_IDS = 60_000

let retainingRuns = 0

export interface Load {
  qos: 0 | 1
  retain?: boolean
  /** 4 by default. */
  protocolVersion?: 4 | 5
  /** 1 by default. With 0, only acknowledgements pace the publisher, and are what is counted. */
  subscribers?: number
  /** Messages go round this many topics under `bench/`, 1 by default. */
  topics?: number
  /** It ends after this long, or after this many messages. */
  durationMs?: number
  messages?: number
  /** Where the subscribers connect, if not to the publisher's port. */
  subscriberPort?: number
}

export interface Outcome {
  /** Deliveries, counted at the subscribers. */
  perSecond: number
  seconds: number
  lost: number
}

/** Makes packets by patching copies of one, which takes a small part of the time that a broker needs for them. */
function packetMaker(
  root: string,
  { qos, retain = false, topics = 1, protocolVersion = 4 }: Load,
): (from: number, count: number) => Buffer {
  const topic = `${root}/000/0000`
  const template = generate(
    {
      cmd: 'publish',
      topic,
      payload: PAYLOAD,
      qos,
      retain,
      dup: false,
      messageId: 1,
    },
    { protocolVersion },
  )
  const topicEnd = template.indexOf(topic) + topic.length
  return (from, count) => {
    const packets = Buffer.allocUnsafe(template.length * count).fill(template)
    for (let index = 0; index < count; index++) {
      const at = index * template.length + topicEnd
      if (qos > 0) packets.writeUInt16BE(((from + index) % PACKET_IDS) + 1, at)
      let number = (from + index) % topics
      for (let digit = 1; number > 0 && digit <= TOPIC_DIGITS; digit++, number = Math.floor(number / 10)) {
        packets[at - digit - (digit > 4 ? 1 : 0)] = 0x30 + (number % 10)
      }
    }
    return packets
  }
}

/** Resolves once `check`, which runs after each read of these clients, returns true, or after a long silence. */
export function whenReceived(clients: RawClient[], check: () => boolean): Promise<void> {
  return new Promise((resolve) => {
    const silence = setTimeout(resolve, SILENCE_MS)
    const onProgress = (): void => {
      silence.refresh()
      if (!check()) return
      clearTimeout(silence)
      resolve()
    }
    for (const client of clients) client.onProgress = onProgress
    onProgress()
  })
}

/** Publishes as fast as the slowest subscriber receives, and the broker acknowledges. */
export async function runLoad(port: number, load: Load): Promise<Outcome> {
  const { qos, durationMs = Infinity, messages = Infinity, subscriberPort = port, protocolVersion } = load
  // Values that an earlier run left retained would be counted as deliveries.
  const root = load.retain ? `bench/${++retainingRuns}` : 'bench'
  const subscribers = await Promise.all(
    Array.from({ length: load.subscribers ?? 1 }, async () =>
      (await RawClient.connect(subscriberPort, { protocolVersion })).subscribe(`${root}/#`, qos),
    ),
  )
  const publisher = await RawClient.connect(port, { protocolVersion })
  const makePackets = packetMaker(root, load)
  const counts = (): number[] =>
    subscribers.length > 0 ? subscribers.map(({ received }) => received) : [publisher.acknowledged]
  const startedAt = performance.now()
  let lastReadAt = startedAt
  let sent = 0
  await whenReceived([publisher, ...subscribers], () => {
    lastReadAt = performance.now()
    const finished = Math.min(qos > 0 ? publisher.acknowledged : sent, ...counts())
    if (sent >= messages || lastReadAt - startedAt >= durationMs) return finished >= sent
    const count = Math.min(MAX_UNDELIVERED - (sent - finished), messages - sent)
    if (count > 0) publisher.socket.write(makePackets(sent, count))
    sent += count
    return false
  })
  for (const client of [publisher, ...subscribers]) client.close()
  const delivered = counts().reduce((sum, count) => sum + count)
  const seconds = (lastReadAt - startedAt) / 1000
  return { perSecond: delivered / seconds, seconds, lost: sent * counts().length - delivered }
}

/** Many devices, each with one QoS 1 message under way on a topic of its own, and one wildcard subscriber. */
export async function runDevices(
  port: number,
  count: number,
  { durationMs = 0, protocolVersion }: Load,
): Promise<Outcome> {
  const connect = (): Promise<RawClient> => RawClient.connect(port, { protocolVersion })
  const subscriber = await (await connect()).subscribe('bench/#', 1)
  const devices = await Promise.all(Array.from({ length: count }, connect))
  const makePackets = packetMaker('bench', { qos: 1, topics: count, protocolVersion })
  const startedAt = performance.now()
  let lastReadAt = startedAt
  let sent = 0
  for (const [index, device] of devices.entries()) {
    const packet = makePackets(index, 1)
    device.onProgress = () => {
      if (lastReadAt - startedAt >= durationMs) return
      device.socket.write(packet)
      sent++
    }
    device.onProgress()
  }
  await whenReceived([subscriber], () => {
    lastReadAt = performance.now()
    return lastReadAt - startedAt >= durationMs && subscriber.received >= sent
  })
  for (const client of [subscriber, ...devices]) client.close()
  const seconds = (lastReadAt - startedAt) / 1000
  return { perSecond: subscriber.received / seconds, seconds, lost: sent - subscriber.received }
}

/** The median time from publishing one message at QoS 0 to receiving it back. */
export async function roundTripMs(
  port: number,
  { trips = 3_000, protocolVersion = 4 }: { trips?: number; protocolVersion?: 4 | 5 } = {},
): Promise<number> {
  const client = await (await RawClient.connect(port, { protocolVersion })).subscribe('bench/#', 0)
  const packet = packetMaker('bench', { qos: 0, protocolVersion })(0, 1)
  const times: number[] = []
  let sentAt = 0
  await whenReceived([client], () => {
    if (client.received > times.length) times.push(performance.now() - sentAt)
    if (times.length === trips) return true
    sentAt = performance.now()
    client.socket.write(packet)
    return false
  })
  client.close()
  return median(times)
}
