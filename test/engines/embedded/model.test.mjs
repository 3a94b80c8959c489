// Random histories are played to the engine over real sockets, and to a plain model of MQTT 3.1.1.
import fc from 'fast-check'
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { matches } from '#lib/mqtt/filters'
import { runCleanups, tempFolder } from '#test/cleanup'
import { startEngine } from '#test/embedded'
import { encode, publishPacket, subscribePacket, unsubscribePacket } from '#test/wire'

const IDS = ['a', 'b', 'c']

class Model {
  retained = new Map()
  sessions = new Map()

  connect(id, clean) {
    this.disconnect(id)
    const present = !clean && this.sessions.has(id)
    if (!present) this.sessions.set(id, { clean, subscriptions: new Map(), due: [] })
    this.sessions.get(id).online = true
    return present
  }

  disconnect(id) {
    const session = this.sessions.get(id)
    if (session?.clean) this.sessions.delete(id)
    else if (session) session.online = false
  }

  handle(id, packet) {
    const { subscriptions, due } = this.sessions.get(id)
    if (packet.cmd === 'publish') return this.publish(packet)
    if (packet.cmd === 'unsubscribe') return subscriptions.delete(packet.unsubscriptions[0])
    const [{ topic: filter, qos }] = packet.subscriptions
    subscriptions.set(filter, qos)
    for (const [topic, value] of this.retained) {
      if (matches(filter, topic))
        due.push({ topic, text: value.payload, qos: Math.min(qos, value.qos), retain: true })
    }
  }

  publish({ topic, payload, qos, retain }) {
    if (retain && payload === '') this.retained.delete(topic)
    else if (retain) this.retained.set(topic, { payload, qos })
    for (const { subscriptions, due, online } of this.sessions.values()) {
      const granted = [...subscriptions].filter(([filter]) => matches(filter, topic)).map(([, most]) => most)
      const level = Math.min(qos, Math.max(-1, ...granted))
      if (level >= (online ? 0 : 1)) due.push({ topic, text: payload, qos: level, retain: false })
    }
  }
}

/** MQTT fixes neither the order of retained values nor that of different publishers, who have their own topics. */
function inFixedOrder(messages) {
  const lines = messages.map(({ topic, text, qos, retain }) => ({
    topic,
    line: `${topic} ${text} ${qos} ${retain}`,
  }))
  const retained = lines
    .filter(({ line }) => line.endsWith('true'))
    .sort((x, y) => x.topic.localeCompare(y.topic))
  const live = lines
    .filter(({ line }) => line.endsWith('false'))
    .sort((x, y) => x.topic[0].localeCompare(y.topic[0]))
  return [...retained, ...live].map(({ line }) => line)
}

const id = fc.constantFrom(...IDS)
const qos = fc.constantFrom(0, 1, 2)
const filter = fc.constantFrom('#', '+/x', 'a/#', 'b/+', 'c/x', '+/x/#', '+/+/y')
const publish = fc.record({
  suffix: fc.constantFrom('x', 'y', 'x/y', ''),
  qos,
  retain: fc.boolean(),
  empty: fc.constantFrom(false, false, false, true),
  times: fc.constantFrom(1, 1, 1, 1, 1, 1, 2, 3, 60),
})
const subscribe = fc.record({ subscribe: filter, qos })
const anyPacket = fc.oneof(publish, publish, subscribe, fc.record({ unsubscribe: filter }))
const burstOf = (packet) => fc.array(packet, { minLength: 1, maxLength: 25 })
const step = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.record({
      bursts: burstOf(anyPacket).chain((burst) => id.map((who) => ({ [who]: burst }))),
      cut: fc.nat(),
    }),
  },
  {
    weight: 3,
    arbitrary: fc.record({ bursts: fc.dictionary(id, burstOf(publish), { minKeys: 2 }), cut: fc.nat() }),
  },
  { weight: 3, arbitrary: fc.record({ connect: id, clean: fc.constantFrom(false, false, true) }) },
  { weight: 2, arbitrary: fc.record({ leave: id }) },
  { weight: 1, arbitrary: fc.constant({ restart: true }) },
)

class Game {
  model = new Model()
  wires = new Map()
  serial = 0
  compared = 0

  constructor(dataFolder) {
    this.dataFolder = dataFolder
  }

  async restart() {
    await this.broker?.engine.stop()
    for (const who of IDS) this.model.disconnect(who)
    if (!this.dataFolder) this.model = new Model()
    this.wires.clear()
    this.broker = await startEngine({ dataFolder: this.dataFolder })
  }

  async connect(who, clean) {
    const wire = await this.broker.connect({ clientId: who, clean })
    assert.equal(wire.connack.sessionPresent, this.model.connect(who, clean))
    this.wires.set(who, wire)
  }

  async leave(who) {
    await this.wires.get(who)?.leave()
    this.wires.delete(who)
    this.model.disconnect(who)
  }

  packetsFor(who, { subscribe, unsubscribe, suffix, qos, retain, empty, times }) {
    if (subscribe) return [subscribePacket(subscribe, qos)]
    if (unsubscribe) return [unsubscribePacket(unsubscribe)]
    const one = () => publishPacket(`${who}/${suffix}`, empty ? '' : `é${this.serial++}`, { qos, retain })
    return Array.from({ length: times }, one)
  }

  /** Sends a part of the first packet, and returns how to send the rest. */
  send(who, burst, cut) {
    const wire = this.wires.get(who)
    const packets = burst.flatMap((item) => this.packetsFor(who, item))
    for (const packet of packets) this.model.handle(who, packet)
    const bytes = encode(packets)
    const [first] = packets.map((packet) => encode([packet]).length)
    wire.socket.write(bytes.subarray(0, cut % first))
    return async () => {
      wire.socket.write(bytes.subarray(cut % first))
      await wire.exchange()
      const idsOf = (list) => list.map(({ messageId }) => messageId)
      for (const [level, answer] of [
        [1, 'puback'],
        [2, 'pubcomp'],
      ]) {
        const sent = packets.filter((packet) => packet.cmd === 'publish' && packet.qos === level)
        assert.deepEqual(idsOf(await wire.receive(sent.length, answer)), idsOf(sent))
      }
    }
  }

  async play({ connect, clean, leave, restart, bursts, cut }) {
    if (restart) return this.restart()
    if (connect) return this.connect(connect, clean)
    if (leave) return this.leave(leave)
    for (const who of Object.keys(bursts)) if (!this.wires.has(who)) await this.connect(who, false)
    await this.compare()
    const finishers = Object.entries(bursts).map(([who, burst]) => this.send(who, burst, cut))
    await nextTurn()
    await Promise.all(finishers.map((finish) => finish()))
  }

  async compare() {
    for (const [who, wire] of this.wires) {
      const due = this.model.sessions.get(who).due.splice(0)
      await wire.exchange()
      // More than a window's worth is sent only as the first ones are acknowledged.
      if (wire.messages.length >= 1_000) await wire.receive(due.length)
      await wire.receive(wire.messages.filter((message) => message.qos === 2).length, 'pubrel')
      await wire.exchange()
      assert.deepEqual(inFixedOrder(wire.messages), inFixedOrder(due))
      this.compared += due.length
      wire.packets = []
    }
  }
}

describe('The embedded engine, against a model of MQTT', () => {
  for (const persistence of [false, true]) {
    it(`delivers the same messages in the same order, with persistence ${persistence ? 'on' : 'off'}`, async function () {
      this.timeout(120_000)
      let compared = 0
      const agrees = async (steps) => {
        const game = new Game(persistence ? tempFolder() : undefined)
        for (const next of [{ restart: true }, ...steps]) {
          await game.play(next)
          await game.compare()
        }
        compared += game.compared
      }
      const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 20 }), agrees)
      await fc.assert(property.afterEach(runCleanups), {
        seed: persistence ? 311 : 1883,
        numRuns: persistence ? 30 : 60,
        endOnFailure: true,
      })
      assert.ok(compared > 10_000, `Only ${compared} messages were compared.`)
    })
  }
})
