import assert from 'node:assert/strict'
import { setTimeout as delay } from 'node:timers/promises'
import { until } from '#scripts/harness/until'
import { collect, connected, newConnection, startScriptedBroker } from '#test/client'
import { numbers, texts, warningsOf } from '#test/awkward'

describe('a broker that bends the rules', () => {
  const publish = (broker, topic, payload, more) => broker.send({ cmd: 'publish', topic, payload, ...more })

  it('by flagging live messages as retained serves a node as before when another joins', async () => {
    const broker = await startScriptedBroker({
      subscribe: (_packet, _send, _socket, answer) => (
        answer(),
        publish(broker, 'a/old', 'old', { retain: true })
      ),
    })
    const connection = newConnection(broker.port, { protocolVersion: 4 })
    const first = collect(connection, 'a/#')
    await connected(connection)
    const second = collect(connection, 'a/#')
    await connection.subscribed()
    for (const text of numbers(10)) publish(broker, `a/${text % 3}`, text, { retain: true })
    await until(() => second.length === 11)
    for (const list of [first, second]) assert.deepEqual(texts(list), ['old', ...numbers(10)])
  })

  for (const count of [1, 2, 3, 10]) {
    it(`by sending one copy for overlapping filters loses none of ${count} equal messages`, async () => {
      const broker = await startScriptedBroker()
      const connection = newConnection(broker.port, { protocolVersion: 4 })
      const lists = ['a/+', '+/b'].map((filter) => collect(connection, filter))
      await connected(connection)
      for (const text of [...'='.repeat(count), 'end']) publish(broker, 'a/b', text)
      await until(() => lists.every(({ length }) => length === count + 1))
    })
  }

  for (const protocolVersion of [4, 5]) {
    it(`by taking a prefix off reaches the node, and what matches none is reported, protocol level ${protocolVersion}`, async () => {
      const broker = await startScriptedBroker()
      const connection = newConnection(broker.port, { protocolVersion })
      const warnings = warningsOf(connection)
      const lists = ['$queue/jobs/+', '$exclusive/lock'].map((filter) => collect(connection, filter))
      await connected(connection)
      for (const topic of ['jobs/1', '$queue/jobs/2', 'lock', 'stray', 'stray']) publish(broker, topic, topic)
      await until(() => connection.traffic.unmatched === 2)
      assert.deepEqual(lists.map(texts), [['jobs/1', '$queue/jobs/2'], ['lock']])
      assert.deepEqual([warnings.length, /on stray matches no subscription/.test(warnings[0])], [1, true])
    })
  }

  it('by rewriting a topic reaches the node that its subscription identifier names', async () => {
    const broker = await startScriptedBroker()
    const connection = newConnection(broker.port)
    const got = collect(connection, 'old/name')
    await connected(connection)
    publish(broker, 'new/name', '', { properties: broker.got('subscribe')[0].properties })
    assert.equal((await until(() => got[0])).topic, 'new/name')
  })

  it('by sending without limit is not read while too much waits to be handed on', async () => {
    const broker = await startScriptedBroker()
    const connection = newConnection(broker.port, { protocolVersion: 4 })
    const handings = []
    connection.subscribe(
      { filter: 't', qos: 1 },
      { message: () => new Promise((resolve) => handings.push(resolve)) },
    )
    await connected(connection)
    for (let id = 1; id <= 34; id++) publish(broker, 't', Buffer.alloc(2 ** 20), { qos: 1, messageId: id })
    await until(() => handings.length >= 32)
    await delay(100)
    assert.equal(handings.length, 32)
    for (const resolve of handings) resolve()
    await until(() => handings.length === 34)
  })
})
