// The files in format-1/ were written by commit 690ea31, and copied while it ran, as a crash leaves them.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { brotliDecompressSync } from 'node:zlib'
import { afterTest, tempFolder } from '#test/cleanup'
import { startEngine } from '#test/embedded'
import { publishPacket } from '#test/wire'

const NUMBERS = Array.from({ length: 1_500 }, (_, index) => String(index))
const QUEUED = ['x', 'x', 'flagged', ...NUMBERS]
const session = (clientId, more) => ({ clientId, clean: false, ...more })
const versionIn = (folder) => fs.readFileSync(path.join(folder, 'embedded.db')).readInt32BE(60)

function releasedFolder() {
  const folder = tempFolder()
  for (const name of ['embedded.db', 'embedded.db-wal']) {
    const packed = fs.readFileSync(new URL(`format-1/${name}.br`, import.meta.url))
    fs.writeFileSync(path.join(folder, name), brotliDecompressSync(packed))
  }
  return folder
}

async function assertWhole(dataFolder) {
  const broker = await startEngine({ dataFolder })
  assert.equal(broker.warnings(), '')
  const values = (await broker.subscriber('#', 2)).messages
  assert.deepEqual(values.map(({ topic, payload, qos }) => [topic, payload.toString('latin1'), qos]).sort(), [
    ['kept/é', '\0\xff', 1],
    ['q/r', 'flagged', 2],
    ['\ufeffkept', 'mark', 2],
  ])
  const flagged = []
  for (const connecting of [
    () => broker.connect(session('one')),
    () => broker.connect(session('a/two')),
    () => broker.connect(session('bridge')),
    () => broker.connectInternal(session('mqtt-manager-flows')),
  ]) {
    const client = await connecting()
    const [, , { qos, retain }] = await client.receive(QUEUED.length)
    assert.deepEqual((await client.exchange()).texts, QUEUED)
    flagged.push([qos, retain])
  }
  assert.deepEqual(flagged, [
    [1, false],
    [2, false],
    [1, true],
    [1, false],
  ])

  const repeat = publishPacket('exact', 'sent', { qos: 2, messageId: 12, dup: true })
  await (await broker.connect(session('sender'))).exchange(repeat, publishPacket('exact', 'new', { qos: 1 }))
  const midway = await broker.connect(session('midway', { answers: false }))
  await midway.receive(4)
  assert.deepEqual(
    midway.packets
      .slice(1)
      .map(({ cmd, text, messageId, dup, retain }) => [
        cmd === 'pubrel' ? cmd : text,
        dup && messageId,
        retain,
      ]),
    [
      ['\0\ufffd', 1, true],
      ['pubrel', false, false],
      ['sent', 3, false],
      ['unsent', false, false],
      ['new', false, false],
    ],
  )
  await broker.engine.stop()
  assert.deepEqual([versionIn(dataFolder), fs.readdirSync(dataFolder)], [2, ['embedded.db']])
}

describe('A database in format 1', () => {
  it('opens whole', () => assertWhole(releasedFolder()))

  it('opens whole after a crash at any point of its conversion', async () => {
    const dataFolder = releasedFolder()
    const crashes = []
    const { writeSync } = fs
    afterTest(() => (fs.writeSync = writeSync))
    let writes = 0
    fs.writeSync = (...args) => {
      if ([1, 12, 30, 60, 90].includes(++writes))
        fs.cpSync(dataFolder, crashes[crashes.push(tempFolder()) - 1], { recursive: true })
      return writeSync(...args)
    }
    await startEngine({ dataFolder })
    fs.writeSync = writeSync
    assert.ok(
      crashes.filter((folder) => fs.existsSync(path.join(folder, 'embedded.db.migrating'))).length >= 3,
    )
    for (const folder of crashes) await assertWhole(folder)
  })

  it('stays as it is if the disk has no room for the new one', async () => {
    const dataFolder = releasedFolder()
    const { writeSync } = fs
    afterTest(() => (fs.writeSync = writeSync))
    fs.writeSync = (file, ...rest) => {
      if (file > 2 && fs.readlinkSync(`/proc/self/fd/${file}`).endsWith('.migrating'))
        throw new Error('ENOSPC')
      return writeSync(file, ...rest)
    }
    await assert.rejects(startEngine({ dataFolder }), /Cannot convert .* It is unchanged/)
    fs.writeSync = writeSync
    assert.equal(versionIn(dataFolder), 1)
    await assertWhole(dataFolder)
  })
})
