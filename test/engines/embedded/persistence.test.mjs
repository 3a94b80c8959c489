import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { readSavedRetained } from '#lib/engines/embedded/store/saved-retained'
import { until } from '#scripts/harness/until'
import { tempFolder } from '#test/cleanup'
import { watchDisk } from '#test/watched-disk'
import { startEngine, startFromCrash } from '#test/embedded'
import { publishPacket, subscribePacket } from '#test/wire'

const SESSION = { clientId: 'sleeper', clean: false }
const KEPT = { qos: 1, retain: true }

describe("The embedded engine's persistence", () => {
  let dataFolder, broker
  beforeEach(async () => {
    dataFolder = tempFolder()
    broker = await startEngine({ dataFolder })
  })

  for (const [qos, answer] of [
    [1, 'puback'],
    [2, 'pubrec'],
  ]) {
    it(`has a message on disk by the time of its ${answer}`, async () => {
      await (await broker.subscriber('queued', qos, SESSION)).leave()
      const publisher = await broker.connect()
      const bytes = Buffer.from([0, 0xff, 0xc3])
      publisher.send(
        publishPacket('queued', '', { qos }),
        publishPacket('é/kept', bytes, { qos, retain: true }),
      )
      await publisher.receive(2, answer)
      const after = await startFromCrash(dataFolder)
      assert.ok(after.published.includes('é/kept'))
      const sleeper = await (await after.connect(SESSION)).exchange(subscribePacket('é/#', 2))
      const got = sleeper.messages.map((message) => [message.topic, message.payload, message.qos])
      assert.deepEqual(got, [
        ['queued', Buffer.alloc(0), qos],
        ['é/kept', bytes, qos],
      ])
    })
  }

  it('remembers both sides of unfinished QoS 2 handshakes', async () => {
    const sender = { clientId: 'sender', clean: false, answers: false }
    const receiver = await broker.subscriber('t', 2, { ...SESSION, answers: false })
    const packets = ['received', 'sent'].map((text) => publishPacket('t', text, { qos: 2 }))
    await (await broker.connect(sender)).exchange(...packets)
    const ids = (await receiver.receive(2)).map(({ messageId }) => messageId)
    await receiver.exchange({ cmd: 'pubrec', messageId: ids[0] })

    const after = await startFromCrash(dataFolder)
    await (await after.connect(sender)).exchange(...packets.map((packet) => ({ ...packet, dup: true })))
    const again = await (await after.connect({ ...SESSION, answers: false })).exchange()
    await again.receive(1)
    const resent = again.packets
      .slice(1)
      .filter(({ cmd }) => cmd !== 'unsuback')
      .map(({ cmd, messageId }) => [cmd, messageId])
    assert.deepEqual(resent, [
      ['pubrel', ids[0]],
      ['publish', ids[1]],
    ])
  })

  it("keeps a bridge's options, and forgets a session that a clean start ended", async () => {
    await (await broker.subscriber('t', 1, { clientId: 'bridge', clean: false, bridgeMode: true })).leave()
    await (await broker.subscriber('t', 1, SESSION)).leave()
    await (await broker.connect()).exchange(publishPacket('t', 'kept', KEPT))
    await broker.connect({ ...SESSION, clean: true })
    const after = await startFromCrash(dataFolder)
    const bridge = await (
      await after.connect({ clientId: 'bridge', clean: false })
    ).exchange(publishPacket('t', 'own'))
    assert.deepEqual(
      bridge.messages.map(({ text, retain }) => [text, retain]),
      [['kept', true]],
    )
    const sleeper = await (await after.connect(SESSION)).exchange()
    assert.deepEqual([sleeper.connack.sessionPresent, sleeper.texts], [false, []])
  })

  it('leaves the disk alone for traffic that needs no keeping', async () => {
    const sleeper = await broker.subscriber('t', 0, SESSION)
    const disk = await watchDisk()
    await sleeper.leave()
    await broker.subscriber('t', 0, SESSION)
    const client = await broker.subscriber('t', 2, { will: { topic: 't', payload: 'will' } })
    await client.exchange(...[0, 1, 2].map((qos) => publishPacket('t', 'passing', { qos })))
    await client.receive(1, 'pubcomp')
    // This forces a commit, which would carry anything else that was waiting to be written.
    const logSize = () => fs.statSync(path.join(dataFolder, 'embedded.db-wal')).size
    const before = logSize()
    await broker.engine.publish({ topic: 'absent', payload: Buffer.alloc(0), ...KEPT })
    assert.deepEqual([disk.syncs, logSize()], [0, before])
  })

  it('repeats nothing after a crash that was acknowledged before the last commit', async () => {
    const client = await broker.subscriber('t', 1, SESSION)
    await client.exchange(publishPacket('t', 'done', { qos: 1 }))
    await client.exchange(publishPacket('other', 'x', KEPT))
    const after = await startFromCrash(dataFolder)
    assert.deepEqual((await (await after.connect(SESSION)).exchange()).texts, [])
  })

  it('commits a burst in groups', async () => {
    const publisher = await broker.connect()
    const disk = await watchDisk()
    await publisher.exchange(
      ...Array.from({ length: 2_000 }, (_, index) => publishPacket(`t/${index}`, 'x', KEPT)),
    )
    assert.ok(disk.syncs > 0 && disk.syncs < 20, `${disk.syncs} syncs`)
  })

  it('writes retained QoS 0 values once a second at most, and the last one at a stop', async () => {
    const publisher = await broker.connect()
    // The first commit syncs twice, because it begins the log.
    await publisher.exchange(publishPacket('t', 'first', KEPT))
    const disk = await watchDisk()
    const startedAt = performance.now()
    let last = 0
    while (disk.syncs < 2) await publisher.exchange(publishPacket('t', String(++last), { retain: true }))
    assert.ok(performance.now() - startedAt > 1_000)
    await publisher.exchange(publishPacket('t', String(++last), { retain: true }))
    await broker.engine.stop()
    assert.deepEqual(await readSavedRetained(dataFolder), [
      { topic: 't', payload: String(last), qos: 0, retain: true, properties: '', expiryIntervalS: undefined },
    ])
  })

  it('acknowledges nothing unsaved on a full disk, serves other traffic, and catches up', async () => {
    const publisher = await broker.connect()
    const disk = await watchDisk()
    disk.full = true
    publisher.send(publishPacket('kept', 'x', KEPT))
    await until(() => /disk is full/.test(broker.warnings()))
    await assert.rejects(
      broker.engine.publish({ topic: 'other', payload: Buffer.from('x'), ...KEPT }),
      /disk is full/,
    )
    const bystander = await (
      await broker.subscriber('live', 1)
    ).exchange(publishPacket('live', 'fine', { qos: 1 }))
    assert.deepEqual([bystander.texts, publisher.of('puback')], [['fine'], []])
    disk.full = false
    await publisher.receive(1, 'puback')
    assert.deepEqual(await (await startFromCrash(dataFolder)).engine.retainedTopics('kept'), ['kept'])
    assert.match(broker.warnings(), /can save again/)
  })

  it('sets a damaged database aside, starts, and says so', async () => {
    await broker.engine.stop()
    fs.writeFileSync(path.join(dataFolder, 'embedded.db'), 'scrambled')
    const after = await startEngine({ dataFolder })
    assert.equal(fs.readFileSync(/kept as (.*), and/.exec(after.warnings())[1], 'utf8'), 'scrambled')
    assert.equal((await after.connect()).connack.returnCode, 0)
  })

  // Each keeps the file's structure sound. The last copy of a topic is the one in the index.
  const rot = {
    'an index entry': (bytes) => bytes.write('X', bytes.lastIndexOf('kept/topic')),
    "a column's name": (bytes) => bytes.write('X', bytes.indexOf('expires_at')),
    "a payload's type": (bytes) => bytes[bytes.indexOf('kept/topic') - 2]++,
  }
  for (const [name, change] of Object.entries(rot)) {
    it(`sets the database aside when one byte of ${name} has changed`, async () => {
      await (await broker.connect()).exchange(publishPacket('kept/topic', 'x', KEPT))
      await broker.engine.stop()
      const file = path.join(dataFolder, 'embedded.db')
      const bytes = fs.readFileSync(file)
      change(bytes)
      fs.writeFileSync(file, bytes)
      assert.match((await startEngine({ dataFolder })).warnings(), /is damaged/)
    })
  }

  it('keeps a byte-order mark at the start of a topic or filter', async () => {
    const topic = '\ufeffread/from/a/file/with/a/mark'
    await (await broker.subscriber(topic, 1, SESSION)).leave()
    await (await broker.connect()).exchange(publishPacket(topic, 'queued', KEPT))
    const after = await startFromCrash(dataFolder)
    assert.deepEqual(await after.engine.retainedTopics('#'), [topic])
    const sleeper = await (await after.connect(SESSION)).exchange(publishPacket(topic, 'live'))
    assert.deepEqual(
      sleeper.messages.map((message) => message.topic),
      [topic, topic],
    )
  })

  it('stores a message for many sessions once', async () => {
    const ids = ['one', 'two']
    for (const clientId of ids) await (await broker.subscriber('t', 1, { clientId, clean: false })).leave()
    await (await broker.connect()).exchange(publishPacket('t', 'unmistakable', { qos: 1 }))
    await broker.engine.stop()
    assert.equal(
      fs.readFileSync(path.join(dataFolder, 'embedded.db'), 'latin1').split('unmistakable').length,
      2,
    )
    const after = await startEngine({ dataFolder })
    for (const clientId of ids)
      assert.deepEqual((await (await after.connect({ clientId, clean: false })).exchange()).texts, [
        'unmistakable',
      ])
  })

  it('takes retained values from another engine in place of its own, and keeps its sessions', async () => {
    await (await broker.subscriber('t', 1, SESSION)).exchange(publishPacket('old', 'x', KEPT))
    await broker.engine.stop()
    const retained = [{ topic: 'new', payload: 'y', ...KEPT, properties: '', expiryIntervalS: undefined }]
    const after = await startEngine({ dataFolder, retained })
    assert.equal((await after.connect(SESSION)).connack.sessionPresent, true)
    await after.engine.stop()
    assert.deepEqual(await readSavedRetained(dataFolder), retained)
    assert.deepEqual(await readSavedRetained(tempFolder()), [])
  })

  it('saves the wills that a stop sets off', async () => {
    await broker.connect({ will: { topic: 'state', payload: 'offline', ...KEPT } })
    await broker.engine.stop()
    assert.equal(String((await readSavedRetained(dataFolder))[0].payload), 'offline')
  })
})
