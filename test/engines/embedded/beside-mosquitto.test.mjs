// Each conversation is played to the embedded engine and to a plain Mosquitto, and what clients saw is compared.
import assert from 'node:assert/strict'
import { startEngine } from '#test/embedded'
import { connectBytes, lasting, packetOf, plain, subscribeWith, text, V5 } from '#test/mqtt5'
import { startPlainMosquitto } from '#test/plain-mosquitto'
import { needProgram } from '#test/programs'
import { connectWire, publishPacket, unsubscribePacket, Wire } from '#test/wire'

const KEPT = { qos: 1, retain: true }
const PROPERTIES = {
  payloadFormatIndicator: true,
  contentType: 'a/b',
  responseTopic: 'reply',
  correlationData: Buffer.from([0]),
  userProperties: { k: ['1', '2'] },
}

/** Without what a broker may choose: packet ids, its limits, its words, and the order among kinds of packet. */
function transcript({ packets }) {
  const line = ({ cmd, topic, text, qos, retain, dup, properties, reasonCode, granted, sessionPresent }) =>
    cmd === 'publish'
      ? [cmd, topic, text, qos, retain, dup, plain(properties)]
      : [cmd, reasonCode, granted, sessionPresent]
  return packets.map(line).sort(([one], [other]) => one.localeCompare(other))
}

const CONVERSATIONS = {
  async 'properties, between versions'(connect) {
    const [five, three] = [await connect(V5), await connect()]
    for (const wire of [five, three]) await wire.exchange(subscribeWith('t'))
    await five.exchange(publishPacket('t', 'five', { ...KEPT, properties: PROPERTIES }))
    await three.exchange(publishPacket('t', 'three', { qos: 1 }))
    await (await connect(V5)).exchange(subscribeWith('t', { id: 3 }))
  },
  async 'subscription options'(connect) {
    const sender = await (await connect(V5)).exchange(publishPacket('t', 'old', KEPT))
    for (const options of [{ rh: 0 }, { rh: 1 }, { rh: 2 }, { rap: true }, { nl: true }, { qos: 0, id: 9 }]) {
      const wire = await (await connect(V5)).exchange(subscribeWith('t', options))
      await wire.exchange(subscribeWith('t', options), publishPacket('t', 'own', KEPT))
    }
    await sender.exchange(publishPacket('t', '', KEPT))
  },
  async 'reason codes'(connect) {
    const wire = await connect(V5)
    await wire.exchange(
      publishPacket('nobody', 'x', { qos: 1 }),
      publishPacket('$SYS/broker/x', 'x', { qos: 1 }),
    )
    await wire.exchange(subscribeWith('t', { qos: 2 }), unsubscribePacket('t'), unsubscribePacket('t'))
  },
  async 'sessions, ended and resumed'(connect) {
    await (await (await connect(lasting('s'))).exchange(subscribeWith('t', { id: 4 }))).leave()
    await (
      await connect(V5)
    ).exchange(publishPacket('t', 'lost'), publishPacket('t', 'kept', { qos: 1, properties: PROPERTIES }))
    await (await (await connect({ ...lasting('s'), answers: false })).exchange()).leave()
    const wire = await (await connect(lasting('s'))).exchange()
    wire.send({ cmd: 'disconnect', properties: { sessionExpiryInterval: 0 } })
    await wire.untilClosed()
    await (await connect(lasting('s', 0))).leave()
    await connect(lasting('s'))
  },
  async 'wills, by the reason for leaving'(connect) {
    await (await connect(V5)).exchange(subscribeWith('will'))
    for (const reasonCode of [0, 4]) {
      const wire = await connect({
        ...V5,
        will: { topic: 'will', payload: String(reasonCode), qos: 1, properties: PROPERTIES },
      })
      wire.send({ cmd: 'disconnect', reasonCode })
      await wire.untilClosed()
    }
  },
  async 'topic aliases'(connect) {
    const wire = await (await connect(V5)).exchange(subscribeWith('#'))
    await wire.exchange(
      ...['a', '', 'b', ''].map((topic) => publishPacket(topic, 'x', { properties: { topicAlias: 1 } })),
    )
  },
  async 'a shared subscription'(connect) {
    const members = [await connect(V5), await connect()]
    for (const wire of members) await wire.exchange(subscribeWith('$share/g/t'))
    await members[0].exchange(...[...'abcd'].map((payload) => publishPacket('t', payload, { qos: 1 })))
  },
  async 'the habits of MQTT 3.1'(_connect, open) {
    for (const start of [
      connectBytes(3, 2, text('a')).fill(0x12, 0, 1),
      connectBytes(3, 0x0a, text('b')),
      connectBytes(3, 0x82, text('c')),
    ]) {
      await open().exchange(
        start,
        packetOf(0x8a, 0, 1, text('t'), 1),
        packetOf(0xaa, 0, 2, text('t')),
        packetOf(0x6a, 0, 3),
      )
    }
  },
}

async function play(conversation, port) {
  const wires = []
  const keep = (wire) => wires[wires.push(wire) - 1]
  await conversation(
    async (options) => keep(await connectWire(port, options)),
    () => keep(new Wire(port)),
  )
  for (const wire of wires) if (!wire.closed) await wire.exchange()
  return wires.map(transcript)
}

describe('The embedded engine answers as Mosquitto does', () => {
  for (const [name, conversation] of Object.entries(CONVERSATIONS)) {
    it(name, async function () {
      needProgram(this, 'mosquitto')
      const [ours, theirs] = [
        await startEngine(),
        await startPlainMosquitto({ config: ['set_tcp_nodelay true'] }),
      ]
      assert.deepEqual(await play(conversation, ours.port), await play(conversation, theirs.port))
    })
  }
})
