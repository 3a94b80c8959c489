// Brokers that throttle, stay silent, hang up or bend the rules.
import fc from 'fast-check'
import assert from 'node:assert/strict'
import path from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { Pace, Spacing } from '#lib/base/pace'
import { Publisher } from '#lib/client/pool/publisher'
import { until } from '#scripts/harness/until'
import { afterTest, tempFolder } from '#test/cleanup'
import { accept, collect, connected, message, newConnection, openConnection } from '#test/client'
import { startScriptedBroker, throttle } from '#test/client'

const numbers = (count) => Array.from({ length: count }, (_, index) => String(index))
const texts = (messages) => messages.map(({ payload }) => String(payload))
const within = (ackTimeoutMs) => ({ options: { ackTimeoutMs } })
const withCode = (reasonCode, reasonString) => (_packet, _send, _socket, answer) =>
  answer({ reasonCode, properties: reasonString && { reasonString } })
const hangUp = (_packet, _send, socket) => socket.destroy()

function warningsOf(connection) {
  const warnings = []
  connection.on('warning', (warning) => warnings.push(warning))
  return warnings
}

/** What an out node has. `publish` resolves with each `done` that its input gets. */
function outNode(connection, offline = 'queue') {
  const publisher = new Publisher(path.join(tempFolder(), 'queue'))
  const node = { publisher, refused: [], warnings: [] }
  publisher.configure(
    { offline, maxQueuedMessages: 1000, maxQueuedBytes: 2 ** 24 },
    {
      refused: (error, { payload }) => node.refused.push({ error, text: String(payload) }),
      warn: (warning) => node.warnings.push(warning),
      lost: assert.fail,
      changed: () => undefined,
    },
  )
  publisher.moveTo(connection)
  afterTest(() => (publisher.leave('shutdown'), publisher.finish()))
  node.publish = (...args) =>
    new Promise((resolve) => {
      const dones = []
      publisher.publish(message(...args), {}, (error) => dones.push(error) && resolve(dones))
    })
  return node
}

describe('the pace of sending', () => {
  /** In simulated time: how many seconds a backlog takes through a limit, when refusals are noticed so late. */
  function drain(count, perSecond, noticedAfterMs) {
    const pace = new Pace()
    const [accepted, refused] = [[], []]
    let now = 1
    for (let waiting = count; accepted.length < count; now++) {
      for (; now - refused[0] >= noticedAfterMs; waiting++) pace.slowDown(refused.shift(), now)
      for (; waiting > 0 && refused.length < 500 && pace.readyAt <= now; waiting--) {
        pace.sent(now)
        if (now - accepted.at(-perSecond) < 1000) refused.push(now)
        else pace.accepted((accepted[accepted.length] = now))
      }
    }
    return now / 1000
  }

  it('drains a backlog within twice the time that a limit allows, without being told the limit', () => {
    for (const [count, perSecond] of [
      [1000, 100],
      [10_000, 100],
      [20_000, 1000],
      [300, 10],
      [100, 2],
    ]) {
      for (const noticedAfterMs of [20, 2750]) {
        const seconds = drain(count, perSecond, noticedAfterMs)
        assert.ok(
          seconds < (2 * count) / perSecond,
          `${seconds} s for ${count} at ${perSecond}, ${noticedAfterMs}`,
        )
      }
    }
  })

  it('keeps every second within a stated limit, and near it', () => {
    const spacing = new Spacing()
    const times = []
    for (let now = 1000; now < 6000; now += 7)
      while (spacing.readyAt <= now) spacing.sent((times[times.length] = now), 100)
    assert.ok(times.length > 480 && times.every((time, index) => !(time - times[index - 100] < 1000)))
  })
})

describe('a broker that throttles', () => {
  const ways = {
    'in silence': [4, undefined, /unanswered/],
    'with a reason code': [5, withCode(0x97, 'Slow down'), /quota exceeded \(Slow down\)/],
    'with an unspecified error': [5, withCode(0x80), /unspecified error/],
    'with DISCONNECT': [
      5,
      (_, send, socket) => socket.writable && (send({ cmd: 'disconnect', reasonCode: 0x96 }), socket.end()),
      /rate too high/,
    ],
    'by hanging up': [4, (_packet, _send, socket) => socket.end()],
  }
  it('gets all of a stored backlog, whichever way it does that', () =>
    Promise.all(
      Object.entries(ways).map(async ([way, [protocolVersion, excess, warning]]) => {
        const publish = throttle(40, excess)
        const connection = newConnection(
          (await startScriptedBroker({ publish })).port,
          { protocolVersion },
          within(500),
        )
        const node = outNode(connection, 'disk')
        await Promise.all(numbers(70).map((text) => node.publish('t', text)))
        connection.start()
        await until(() => node.publisher.queued === 0, way)
        assert.deepEqual([new Set(publish.accepted), node.refused], [new Set(numbers(70)), []], way)
        if (warning) assert.match(node.warnings.join(), warning)
        assert.equal(node.publisher.delay, undefined, way)
      }),
    ))

  it('has no cause to, with a rate limit on the connection', async () => {
    const publish = throttle(150)
    const connection = await openConnection((await startScriptedBroker({ publish })).port, {
      rateLimit: '100',
    })
    const node = outNode(connection)
    await Promise.all(numbers(160).map((text) => node.publish('t', text, { qos: 0 })))
    await until(() => publish.accepted.length === 160)
  })

  it('is asked again for a subscription that it put off, and has its reasons shown', async () => {
    const broker = await startScriptedBroker({
      subscribe: (_packet, _send, _socket, answer) =>
        answer(
          broker.got('subscribe').length === 1 && { granted: [0x97], properties: { reasonString: 'Busy' } },
        ),
      publish: withCode(0x87, 'Rule 7'),
    })
    const connection = newConnection(broker.port)
    const { subscription } = collect(connection, 't')
    await connected(connection)
    assert.match(subscription.outcome.refused.message, /put off: quota exceeded \(Busy\)/)
    await assert.rejects(connection.publish(message('t', '')), /not authorised \(Rule 7\)/)
    await until(() => subscription.outcome.qos === 1)
  })
})

describe('a broker that does not answer', () => {
  for (const protocolVersion of [4, 5]) {
    it(`holds up no other node, and each input ends, protocol level ${protocolVersion}`, async () => {
      const broker = await startScriptedBroker({
        connect: (_packet, _send, _socket, answer) => answer({ properties: { receiveMaximum: 20 } }),
        publish: ({ qos }, _send, _socket, answer) => qos < 2 && answer(),
      })
      const connection = await openConnection(broker.port, { protocolVersion }, within(60_000))
      const [stuck, other] = [outNode(connection), outNode(connection)]
      for (const text of numbers(21)) stuck.publish('never', text, { qos: 2 })
      for (const qos of [0, 1, 1]) assert.deepEqual(await other.publish('t', '', { qos }), [undefined])
      broker.cut()

      const hasty = await openConnection(broker.port, { protocolVersion }, within(100))
      await assert.rejects(
        hasty.publish(message('never', '', { qos: 2 })),
        /does not answer the message on never/,
      )
    })
  }

  it('is waited for, with no repeat, if it is ours', async () => {
    const broker = await startScriptedBroker()
    const link = { host: '127.0.0.1', port: broker.port, protocolVersion: 5 }
    const managed = { link, watchLink: () => () => undefined, hold: () => () => undefined }
    const connection = await openConnection('', { manager: 'ours' }, { ...within(20), broker: managed })
    const node = outNode(connection)
    const published = node.publish('t', '')
    await until(() => /disk has room/.test(node.publisher.delay))
    await delay(300)
    assert.deepEqual([broker.accepted, broker.got('publish').length], [1, 1])
    broker.send({ cmd: 'puback', messageId: broker.got('publish')[0].messageId, reasonCode: 0x10 })
    assert.deepEqual([await published, node.publisher.delay], [[undefined], undefined])
  })

  it('is asked again for a subscription, and not waited for to unsubscribe or release old ids', async () => {
    const broker = await startScriptedBroker({
      connect: (_packet, _send, _socket, answer) => answer({ sessionPresent: true }),
      subscribe: (_packet, _send, _socket, answer) => broker.got('subscribe').length > 1 && answer(),
      unsubscribe: () => undefined,
      publish: accept,
      pubrel: (_packet, _send, _socket, answer) => broker.got('publish').length > 0 && answer(),
    })
    const connection = newConnection(
      broker.port,
      { protocolVersion: 4, clientid: 'x', cleansession: false },
      within(200),
    )
    const { subscription } = collect(connection, 't')
    await connected(connection)
    assert.match(subscription.outcome.refused.message, /not answered/)
    await connection.publish(message('t', '', { qos: 2 }))
    await until(() => subscription.outcome.qos === 1)
    connection.unsubscribe(subscription)
    await connection.subscribed()
    assert.deepEqual([broker.got('unsubscribe').length, broker.accepted], [1, 1])
  })

  it('is not given up while a long message is on a slow link', async () => {
    const broker = await startScriptedBroker({ publish: accept }, { bytesPerSecond: 200_000 })
    const connection = await openConnection(broker.port, { keepalive: 1 }, within(500))
    await Promise.all(
      [Buffer.alloc(600_000), 'next'].map((payload) => connection.publish(message('t', payload))),
    )
    assert.deepEqual([broker.accepted, broker.got('publish').length], [1, 2])
  })

  it('is pinged at its own keep alive, even if ours is off', async () => {
    const broker = await startScriptedBroker({
      connect: (_packet, _send, _socket, answer) => answer({ properties: { serverKeepAlive: 1 } }),
    })
    await openConnection(broker.port, { keepalive: 0 })
    await until(() => broker.got('pingreq').length > 0)
  })
})

describe('a broker that hangs up', () => {
  it('on a filter keeps the others, is asked for no wider one, and no other client is blamed', async () => {
    const allowed = ['plant/+/temp', 'plant/line1/+']
    const broker = await startScriptedBroker({
      subscribe: ({ subscriptions: [{ topic }] }, _send, socket, answer) =>
        allowed.includes(topic) ? answer() : socket.destroy(),
    })
    const connection = newConnection(broker.port, { protocolVersion: 4, clientid: 'own' })
    const causes = []
    connection.on('state', ({ cause }) => causes.push(cause?.message))
    const lists = ['secret', ...allowed].map((filter) => collect(connection, filter))
    connection.start()
    await until(() => lists.every(({ subscription }) => subscription.outcome))
    const [refused, ...granted] = lists.map(({ subscription }) => subscription.outcome)
    assert.match(refused.refused.message, /hangs up on it.*secret/)
    assert.deepEqual(granted, [
      { qos: 1, caveat: undefined },
      { qos: 1, caveat: undefined },
    ])
    const asked = broker.got('subscribe').map(({ subscriptions }) => subscriptions[0].topic)
    assert.deepEqual(new Set(asked), new Set(['secret', ...allowed]))
    assert.doesNotMatch(causes.join(), /Another client/)
  })

  it('on giving up an old filter is not asked to for ever', async () => {
    const broker = await startScriptedBroker({
      connect: (_packet, _send, _socket, answer) => answer({ sessionPresent: true }),
      unsubscribe: hangUp,
    })
    const connection = newConnection(broker.port, { clientid: 'x', cleansession: false })
    const { subscription } = collect(connection, 'old')
    await connected(connection)
    connection.unsubscribe(subscription)
    await until(() => connection.traffic.connects === 4)
    await connection.subscribed()
    assert.deepEqual([connection.state.name, broker.got('unsubscribe').length], ['connected', 3])
  })

  it('after PUBREC gets the message once, and the input says that it is unconfirmed', async () => {
    const broker = await startScriptedBroker({ publish: accept, pubrel: hangUp })
    const connection = await openConnection(broker.port)
    await assert.rejects(connection.publish(message('t', 'once', { qos: 2 })), /unconfirmed/)
    await connection.publish(message('t', 'next'))
    assert.deepEqual(texts(broker.got('publish')), ['once', 'next'])
  })

  it('on an attempt or two is still spoken to in MQTT 5', async () => {
    const broker = await startScriptedBroker({
      connect: (_packet, _send, socket, answer) =>
        [1, 4, 5].includes(broker.accepted) ? socket.destroy() : answer(),
    })
    const connection = await openConnection(broker.port)
    broker.cut()
    await until(() => connection.traffic.connects === 2)
    assert.deepEqual(
      broker.got('connect').map(({ protocolVersion }) => protocolVersion),
      [5, 4, 5, 5, 5, 5],
    )
  })

  it('on MQTT 5 every time is spoken to in 3.1.1, and properties that are left out are reported once', async () => {
    const broker = await startScriptedBroker({
      connect: ({ protocolVersion }, _send, socket, answer) =>
        protocolVersion === 5 ? socket.destroy() : answer(),
      publish: accept,
    })
    const connection = await openConnection(broker.port)
    const warnings = warningsOf(connection)
    for (const responseTopic of 'ab')
      await connection.publish(message('t', '', { properties: { responseTopic } }))
    assert.deepEqual([warnings.length, /left out \(responseTopic\)/.test(warnings[0])], [1, true])
  })

  it('on some messages costs a stored queue only those, and on all of them none', async () => {
    let refuses = () => true
    const broker = await startScriptedBroker({
      publish(packet, send, socket, answer) {
        if (!refuses(packet)) answer()
        else socket.destroy()
      },
    })
    const connection = newConnection(broker.port, { protocolVersion: 4 })
    const node = outNode(connection, 'disk')
    await Promise.all(['poison', 'good'].map((text) => node.publish('t', text)))
    connection.start()
    await until(() => broker.accepted > 4)
    assert.equal(node.publisher.queued, 2)
    assert.match(node.warnings.join(), /hangs up on messages/)
    refuses = ({ payload }) => String(payload) === 'poison'
    await until(() => node.publisher.queued === 0, 'an empty queue', 30_000)
    assert.deepEqual([node.refused.map(({ text }) => text), connection.traffic.messagesOut], [['poison'], 1])
  }).timeout(40_000)
})

describe('a birth, close or will message that cannot be sent', () => {
  it('is reported, and the connection goes without it', async () => {
    const broker = await startScriptedBroker()
    const connection = newConnection(broker.port, {
      birthTopic: 'a/#',
      willTopic: 'w',
      willQos: 7,
      closeTopic: 'bye',
    })
    const warnings = warningsOf(connection)
    await (await connected(connection)).close()
    assert.match(
      warnings.join(),
      /birth message is left out.*"birthTopic".*will message is left out.*"willQos"/,
    )
    assert.deepEqual(
      [broker.got('connect')[0].will, broker.got('publish').map(({ topic }) => topic)],
      [undefined, ['bye']],
    )
  })

  it('is left out too if the broker hangs up on it', async () => {
    const broker = await startScriptedBroker({ publish: hangUp })
    const connection = newConnection(broker.port, { birthTopic: 'forbidden', birthQos: 1 })
    const warnings = warningsOf(connection)
    connection.start()
    await until(() => warnings.length > 0 && connection.state.name === 'connected')
    assert.match(warnings[0], /birth message was not sent: The broker hangs up/)
    assert.equal(connection.queued, 0)
  })
})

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

describe('whatever a broker delays, drops, refuses or cuts', () => {
  const reactions = fc.array(
    fc.constantFrom('answer', 'answer', 'delay', 'drop', 'later', 'unclear', 'never', 'cut'),
    {
      minLength: 3,
      maxLength: 10,
    },
  )
  const scenes = fc.record({
    protocolVersion: fc.constantFrom(4, 5),
    cleansession: fc.boolean(),
    maxInflight: fc.constantFrom(2, 5, 500),
    qos: fc.array(fc.constantFrom(0, 1, 1, 2, 2), { minLength: 4, maxLength: 12 }),
    reactions,
  })

  async function play({ qos, reactions: script, ...fields }) {
    const isMqtt5 = fields.protocolVersion === 5
    const [taken, refused, repeated] = [new Set(), new Set(), []]
    const unreleased = new Map()
    const react = (packet, _send, socket, answer) => {
      const { cmd, messageId, topic } = packet
      const text = String(packet.payload)
      // One node's messages are never answered, and must starve no other.
      if (topic === 'stuck') return
      const isOurs = cmd === 'publish' ? packet.qos > 0 : unreleased.has(messageId)
      const reaction = (isOurs && script.shift()) || 'answer'
      const reasonCode = { later: 0x97, unclear: 0x80, never: 0x87 }[reaction]
      if (reaction === 'cut') return socket.end()
      if (reasonCode && isMqtt5 && cmd === 'publish') {
        if (reaction === 'never') refused.add(text)
        return answer({ reasonCode })
      }
      if (reasonCode || reaction === 'drop') return
      if (cmd === 'pubrel') {
        if (unreleased.has(messageId)) repeated.push(unreleased.get(messageId))
        unreleased.delete(messageId)
      } else {
        taken.add(text)
        if (packet.qos === 2 && !unreleased.has(messageId)) unreleased.set(messageId, text)
      }
      if (reaction === 'delay') setTimeout(answer, 150)
      else answer()
    }
    const broker = await startScriptedBroker({
      connect({ clean }, _send, _socket, answer) {
        if (clean) unreleased.clear()
        answer({ sessionPresent: !clean && broker.accepted > 1 })
      },
      publish: react,
      pubrel: react,
    })
    const connection = newConnection(broker.port, { ...fields, clientid: 'x' }, within(300))
    const [stuck, memory, disk] = ['disk', 'queue', 'disk'].map((offline) => outNode(connection, offline))
    await Promise.all(numbers(6).map((text) => stuck.publish('stuck', text)))
    connection.start()
    const publishAll = (node, name) =>
      Promise.all(qos.map((level, index) => node.publish('t', name + index, { qos: level })))
    const [fromMemory, fromDisk] = await Promise.all([publishAll(memory, 'memory'), publishAll(disk, 'disk')])
    await until(() => disk.publisher.queued === 0, 'the stored messages', 60_000)
    stuck.publisher.leave('shutdown')
    connection.withdraw(stuck.publisher, '')
    await connection.close()

    for (const [index, level] of qos.entries()) {
      assert.deepEqual([fromMemory[index].length, fromDisk[index]], [1, [undefined]])
      if (level === 0) continue
      assert.ok(
        fromMemory[index][0] ?? taken.has(`memory${index}`),
        `memory${index} is done, and has not arrived`,
      )
      const text = `disk${index}`
      const isReported = refused.has(text) && disk.refused.some((refusal) => refusal.text === text)
      assert.ok(taken.has(text) || isReported, `${text} is lost`)
    }
    assert.equal(new Set(repeated).size, repeated.length, 'QoS 2 delivered twice')
    assert.deepEqual([stuck.publisher.queued, stuck.refused], [6, []])
  }

  it('each input is done once, nothing stored is lost, and no node starves another', async function () {
    this.timeout(90_000)
    const numRuns = Number(process.env.PROPERTY_RUNS ?? 30)
    // Side by side, because they mostly wait.
    await Promise.all(
      fc.sample(scenes, { seed: 15, numRuns }).map((scene) => {
        const shown = JSON.stringify(scene)
        return play(scene).catch((cause) => assert.fail(`${cause.message} in ${shown}`))
      }),
    )
  })
})
