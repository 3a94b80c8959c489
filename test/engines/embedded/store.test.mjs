import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { openEmbeddedDatabase } from '#lib/engines/embedded/store/disk'
import { until } from '#scripts/harness/until'
import { tempFolder } from '#test/cleanup'
import { startEngine, startFromCrash } from '#test/embedded'
import { V5 } from '#test/mqtt5'
import { watchDisk } from '#test/watched-disk'
import { publishPacket, subscribePacket } from '#test/wire'

const MIB = 1024 * 1024
const away = (clientId) => ({ clientId, clean: false })
const upTo = (count) => Array.from({ length: count }, (_, index) => index)
const numbered = (count, size, topicOf = () => 't') =>
  upTo(count).map((index) => publishPacket(topicOf(index), String(index).padEnd(size), { qos: 1 }))
const storeOf = ({ engine }) => engine.broker.parts.store
const rowCount = (broker, table) =>
  storeOf(broker).disk.database.get(`SELECT count(*) AS count FROM ${table}`).count
const leaveSubscribed = async (broker, id, filter) => (await broker.subscriber(filter, 1, away(id))).leave()

describe("The embedded engine's store", () => {
  let dataFolder
  beforeEach(() => (dataFolder = tempFolder()))

  it('deletes a backlog that fills the disk budget without going beyond it', async () => {
    const broker = await startEngine({ dataFolder, maxDiskBytes: 8 * MIB })
    for (const id of ['a', 'b']) await leaveSubscribed(broker, id, id)
    await (await broker.connect()).exchange(...numbered(4_500, 1_200, (index) => 'aab'[index % 3]))
    let largest = 0
    storeOf(broker).disk.journal.on('saved', () => {
      const sizes = fs.readdirSync(dataFolder).map((name) => fs.statSync(path.join(dataFolder, name)).size)
      largest = Math.max(
        largest,
        sizes.reduce((sum, size) => sum + size),
      )
    })
    const [, { queued }] = await broker.engine.sessions()
    await broker.engine.endSession('a')
    await until(() => rowCount(broker, 'messages') === queued)
    assert.ok(largest <= 8 * MIB && queued > 1_000, `${largest} bytes for ${queued} messages`)
  })

  it('can be read in the middle of a long commit to a full disk', async () => {
    const broker = await startEngine({ dataFolder })
    await leaveSubscribed(broker, 'a', 't')
    await (await broker.connect()).exchange(...numbered(1_000, 3_000))
    const { journal, database } = storeOf(broker).disk
    const disk = await watchDisk()
    let read
    journal.record('long', function* (sql) {
      for (const id of upTo(700))
        sql.run('REPLACE INTO retained VALUES (?, 5, NULL, zeroblob(3000))', [`r${id}`])
      read ??= new Promise(setImmediate).then(() => {
        disk.full = true
        try {
          return database.all('SELECT body FROM messages').length
        } finally {
          disk.full = false
        }
      })
      for (const endsAt = performance.now() + 10; performance.now() < endsAt;);
      yield
    })
    assert.equal(await journal.outcomeOf(journal.commitSoon()), undefined)
    assert.equal(await read, 1_000)
  })

  it('makes a backup while commits follow one another without a pause', async () => {
    const broker = await startEngine({ dataFolder })
    const { journal } = storeOf(broker).disk
    let commits = 0
    const publish = () =>
      ++commits < 50 && broker.engine.publish({ topic: 't', payload: Buffer.from('x'), qos: 1, retain: true })
    journal.on('saved', publish)
    await publish()
    const copy = tempFolder()
    await broker.engine.copyData(copy)
    journal.off('saved', publish)
    assert.ok(commits < 10, `after ${commits} commits`)
    assert.deepEqual(await (await startEngine({ dataFolder: copy })).engine.retainedTopics('#'), ['t'])
  })

  it('bounds the memory for messages that each have other sessions waiting', async () => {
    const broker = await startEngine({ dataFolder, maxMemoryBytes: 8 * MIB })
    for (const id of upTo(80)) await leaveSubscribed(broker, `all${id}`, '#')
    const sender = await broker.connect()
    const picky = await broker.connect({
      ...V5,
      clientId: 'picky',
      properties: { sessionExpiryInterval: 900 },
    })
    const subscribe = (index) => ({
      cmd: 'subscribe',
      messageId: index + 1,
      subscriptions: [{ topic: `t/${index}`, qos: 1 }],
      properties: { subscriptionIdentifier: index + 1 },
    })
    await picky.exchange(...upTo(800).map(subscribe))
    await sender.exchange(...numbered(800, 1, (index) => `t/${index}`))
    assert.ok(storeOf(broker).memory.usedBytes <= 6 * MIB, `${storeOf(broker).memory.usedBytes} bytes`)
    assert.ok((await broker.engine.stats()).limits.maxMemoryBytes > 0)
    await (await broker.connect(away('all0'))).receive(100)
  })

  it('forgets who was waiting for messages that have expired', async () => {
    const broker = await startEngine({ dataFolder })
    await leaveSubscribed(broker, 'a', 't')
    const properties = { messageExpiryInterval: 0 }
    await (await broker.connect(V5)).exchange(publishPacket('t', 'x', { qos: 1, properties }))
    await until(() => rowCount(broker, 'messages') + rowCount(broker, 'audiences') === 0)
  })

  it('sends a backlog, and what follows it, although the memory budget has been lowered', async () => {
    const first = await startEngine({ dataFolder })
    const link = await first.connectInternal(away('flows'))
    await (await link.exchange(subscribePacket('t', 1))).leave()
    const values = upTo(90).map((id) => publishPacket(`r/${id}`, Buffer.alloc(100_000), { retain: true }))
    await (await first.connect()).exchange(...values, ...numbered(20, 1))
    await first.engine.stop()
    const flows = await (
      await startEngine({ dataFolder, maxMemoryBytes: 8 * MIB })
    ).connectInternal(away('flows'))
    await until(() => flows.messages.length === 20)
    await flows.exchange(publishPacket('t', '20'))
    assert.deepEqual(flows.texts.map(Number), upTo(21))
  })

  it('gives a new session nothing of one that damage has taken', async () => {
    const first = await startEngine({ dataFolder })
    await leaveSubscribed(first, 'lost', 'old')
    await first.engine.stop()
    const { database } = await openEmbeddedDatabase(dataFolder)
    database.exec(`DELETE FROM sessions; REPLACE INTO progress VALUES (1, 1000, '{}')`)
    database.close()
    const second = await startEngine({ dataFolder })
    await leaveSubscribed(second, 'new', 't')
    await (await second.connect()).exchange(...numbered(1, 1))
    const third = await startFromCrash(dataFolder)
    const [{ subscriptions, queued }] = await third.engine.sessions()
    assert.deepEqual([subscriptions, queued], [1, 1])
  })

  async function startWithout(table) {
    const first = await startEngine({ dataFolder })
    await leaveSubscribed(first, 'a', 't')
    await (await first.connect()).exchange(...numbered(40, 1))
    const { rootpage } = storeOf(first).disk.database.get(
      'SELECT rootpage FROM sqlite_schema WHERE name = ?',
      table,
    )
    await first.engine.stop()
    const file = path.join(dataFolder, 'embedded.db')
    fs.writeFileSync(file, fs.readFileSync(file).fill(0, (rootpage - 1) * 4096, rootpage * 4096))
    return startEngine({ dataFolder })
  }

  it('says how many messages were lost with the page of their sessions', async () => {
    assert.match((await startWithout('sessions')).notices['data-lost'], /Also lost are 40 queued messages/)
  })

  it('gives messages whose audience is lost to the sessions that subscribe to them', async () => {
    await (await startWithout('audiences')).engine.stop()
    const client = await (await (await startEngine({ dataFolder })).connect(away('a'))).exchange()
    assert.deepEqual(client.texts.map(Number), upTo(40))
  })

  it('bounds the retained values that wait for a slow disk on their way to many sessions', async () => {
    const broker = await startEngine({ dataFolder, maxMemoryBytes: 8 * MIB })
    const values = numbered(2_000, 100, (index) => `t/${index}`).map((packet) => ({
      ...packet,
      retain: true,
    }))
    await (await broker.connect()).exchange(...values)
    const clients = await Promise.all(
      upTo(25).map((id) => broker.connect({ ...away(`s${id}`), answers: false })),
    )
    const disk = await watchDisk()
    disk.stall()
    for (const client of clients) client.send(subscribePacket('t/#', 1))
    await until(
      async () =>
        (await broker.engine.sessions()).every(({ subscriptions }) => subscriptions > 0) ||
        broker.notices['memory-budget'],
    )
    const { usedBytes } = storeOf(broker).memory
    disk.resume()
    assert.ok(usedBytes <= 8 * MIB, `${usedBytes} bytes`)
    await until(() => broker.notices['memory-budget'])
  })

  it('syncs again after a sync has failed, although nothing is left to write', async () => {
    const broker = await startEngine({ dataFolder })
    const client = await (await broker.connect()).exchange(publishPacket('t', 'x', { qos: 1, retain: true }))
    const disk = await watchDisk()
    disk.failsNextSync = true
    await client.exchange(publishPacket('t', '', { qos: 1, retain: true }))
    assert.equal(disk.syncs, 2)
  })

  it('holds nothing for retained values that are cleared and never were', async () => {
    const broker = await startEngine({ dataFolder })
    const client = await broker.connect()
    const { journal } = storeOf(broker).disk
    const disk = await watchDisk()
    disk.full = true
    client.send(publishPacket('kept', 'x', { retain: true }))
    await client.exchange(...upTo(1_000).map((id) => publishPacket(`t/${id}`, '', { retain: true })))
    await assert.rejects(broker.engine.copyData(tempFolder()))
    disk.full = false
    assert.ok(journal.unsavedBytes < 1_000, `${journal.unsavedBytes} bytes`)
  })
})
