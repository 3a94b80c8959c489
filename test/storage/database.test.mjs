import assert from 'node:assert/strict'
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import path from 'node:path'
import { PermanentError } from '#lib/base/errors'
import { longCommits, openDatabase, Transactions } from '#lib/storage/database'
import { afterTest, tempFolder } from '#test/cleanup'

const FORMAT = { version: 1, schema: 'CREATE TABLE notes (text TEXT UNIQUE)' }
const INSERT = 'INSERT INTO notes VALUES (?)'

async function savedNotes(count, format = FORMAT) {
  const file = path.join(tempFolder(), 'notes.db')
  const transactions = new Transactions((await openDatabase(file, format)).database)
  transactions.commit(() => {
    for (let index = 0; index < count; index++) transactions.run(INSERT, [`note ${index}`])
  })
  transactions.close()
  return file
}

async function reopen(file) {
  const { database, warning } = await openDatabase(file, FORMAT)
  const { count } = database.get('SELECT count(*) AS count FROM notes')
  database.close()
  return { count, warning }
}

describe('a database file', () => {
  it('keeps its rows, for its owner only, also when a crash left the lock behind', async () => {
    const file = await savedNotes(3)
    mkdirSync(`${file}.lock`)
    assert.deepEqual(await reopen(file), { count: 3, warning: undefined })
    if (process.platform !== 'win32') assert.equal(statSync(file).mode & 0o777, 0o600)
  })

  it('is refused untouched when its format is newer', async () => {
    const file = await savedNotes(3, { ...FORMAT, version: 2 })
    const before = readFileSync(file)
    await assert.rejects(reopen(file), (error) => error instanceof PermanentError && /format 2/.test(error))
    assert.deepEqual(readFileSync(file), before)
    assert.deepEqual(readdirSync(path.dirname(file)), ['notes.db'])
  })

  it('is opened as it is when its format is an older one, and a new one has the latest', async () => {
    const latest = { version: 2, schema: 'CREATE TABLE memos (text)', shrinks: true, older: [FORMAT] }
    const describeFile = async (file) => {
      const { database, version } = await openDatabase(file, latest)
      const found = [
        version,
        database.get('SELECT name FROM sqlite_schema'),
        database.get('PRAGMA auto_vacuum'),
      ]
      database.close()
      return found
    }
    assert.deepEqual(await describeFile(await savedNotes(3)), [1, { name: 'notes' }, { auto_vacuum: 0 }])
    assert.deepEqual(await describeFile(path.join(tempFolder(), 'new.db')), [
      2,
      { name: 'memos' },
      { auto_vacuum: 2 },
    ])
  })

  const damages = {
    'other content': [() => Buffer.from('not a database'), 0, 0],
    'a missing end': [(bytes) => bytes.subarray(0, bytes.length / 2), 2_000, 3_000],
    'an overwritten page': [(bytes) => bytes.fill(0x55, 5 * 4096, 6 * 4096), 4_700, 5_000],
  }
  for (const [name, [damage, least, most]] of Object.entries(damages)) {
    it(`is set aside for what can be read from it when it has ${name}`, async () => {
      const file = await savedNotes(5_000)
      const damaged = damage(readFileSync(file))
      writeFileSync(file, damaged)
      const { count, warning } = await reopen(file)
      assert.ok(count >= least && count <= most, `${count} rows`)
      assert.deepEqual(readFileSync(/kept as (.*), and/.exec(warning)[1]), damaged)
    })
  }

  it('gives signs of life during a long commit, so that its process is not taken for frozen', async () => {
    const transactions = new Transactions((await openDatabase(await savedNotes(0), FORMAT)).database)
    const { now } = performance
    let clockMs = 0
    const signs = []
    const note = () => signs.push(clockMs)
    longCommits.on('progress', note)
    afterTest(() => longCommits.off('progress', note))
    performance.now = () => clockMs
    try {
      transactions.commit(() => {
        for (; clockMs < 3_500; clockMs += 100) transactions.run(INSERT, [`note ${clockMs}`])
      })
    } finally {
      performance.now = now
      transactions.close()
    }
    assert.deepEqual(signs, [1_000, 2_000, 3_000])
  })

  it('keeps nothing of a commit that failed, and takes the next one', async () => {
    const file = await savedNotes(1)
    const transactions = new Transactions((await openDatabase(file, FORMAT)).database)
    const insert = (...notes) =>
      transactions.commit(() => notes.forEach((note) => transactions.run(INSERT, [note])))
    assert.throws(() => insert('new', 'note 0'), /UNIQUE/)
    insert('new')
    transactions.close()
    assert.equal((await reopen(file)).count, 2)
  })
})
