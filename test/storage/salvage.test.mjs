import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import fc from 'fast-check'
import { openDatabase } from '#lib/storage/database'
import { tempFolder } from '#test/cleanup'

const PAGE = 4096
const FRAME = PAGE + 24
const OLD = {
  version: 1,
  schema: `CREATE TABLE retained (topic TEXT PRIMARY KEY, payload BLOB NOT NULL, qos INTEGER NOT NULL);
    CREATE TABLE receipts (packet_id INTEGER, session TEXT, PRIMARY KEY (session, packet_id)) WITHOUT ROWID;
    CREATE TABLE queue (size, id INTEGER PRIMARY KEY AUTOINCREMENT, at, payload BLOB)`,
  validRow: { retained: 'qos IN (0, 1, 2)' },
}
const LATEST = {
  version: 2,
  schema: 'CREATE TABLE log (id INTEGER PRIMARY KEY, body)',
  shrinks: true,
  older: [OLD],
}

const series = (count) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`
const body = (bytes) => `CAST(printf('%d%.*c', i, ${bytes}, 'x') AS BLOB)`
// The deleted rows stay readable in freed pages.
const FILL = `${series(1_500)} INSERT INTO retained SELECT 'home/' || i, ${body(90)}, i % 3 FROM n;
  ${series(700)} INSERT INTO receipts SELECT i, 'device' FROM n;
  ${series(900)} INSERT INTO queue SELECT i, i, i * 1.5, ${body(90)} FROM n;
  DELETE FROM retained WHERE rowid BETWEEN 400 AND 899; DELETE FROM queue WHERE id <= 400`

function rowsOf(database) {
  const tables = database.all(
    "SELECT name FROM sqlite_schema WHERE type = 'table' AND name <> 'sqlite_sequence'",
  )
  return tables.flatMap(({ name }) => {
    const columns = database.all('SELECT name FROM pragma_table_info(?)', name)
    const parts = columns.map((column) => `typeof(${column.name}) || hex(${column.name})`).join(' || ')
    return database.all(`SELECT '${name}' || ${parts} AS row FROM ${name}`).map(({ row }) => row)
  })
}

/** The files after a clean stop and after a crash, the rows, and which pages are what by SQLite's own account. */
async function written(format, ...commits) {
  const folder = tempFolder()
  const files = () =>
    Object.fromEntries(
      fs
        .readdirSync(folder, { withFileTypes: true })
        .filter((entry) => entry.isFile())
        .map(({ name }) => [name, fs.readFileSync(path.join(folder, name))]),
    )
  const { database } = await openDatabase(path.join(folder, 'db'), format)
  for (const commit of commits) database.exec(commit)
  const [rows, pages, crashed] = [rowsOf(database), database.all('SELECT * FROM dbstat'), files()]
  database.close()
  const page = (name, type, nth = 0) =>
    pages.filter((each) => each.name === name && each.pagetype === type)[nth]
  return { rows, page, crashed, ...files() }
}

/** Opens these files, and fails if a row is not one that was written or the original has not been kept. */
async function opened(files, { rows }, { mayRevive = false } = {}) {
  const folder = tempFolder()
  for (const [name, bytes] of Object.entries(files))
    if (bytes) fs.writeFileSync(path.join(folder, name), bytes)
  const { database, warning, version } = await openDatabase(path.join(folder, 'db'), LATEST)
  const found = new Set(rowsOf(database))
  database.close()
  const lost = rows.filter((row) => !found.has(row)).length
  if (!mayRevive) assert.equal(found.size, rows.length - lost, 'rows that were deleted, or never written')
  const keptAs = /kept as (.*?)(-wal)?, and/.exec(warning)?.[1]
  if (keptAs && files.db) assert.ok(fs.readFileSync(keptAs).equals(files.db))
  if (keptAs && files['db-wal']) assert.ok(fs.readFileSync(`${keptAs}-wal`).equals(files['db-wal']))
  return { lost, warning, version, folder }
}

const zeroed = (bytes, ...numbers) =>
  numbers.reduce((copy, number) => copy.fill(0, (number - 1) * PAGE, number * PAGE), Buffer.from(bytes))

describe('a damaged database', () => {
  let saved
  beforeEach(async () => (saved ??= await written(OLD, FILL)))

  it('loses only the rows of a zeroed leaf, and counts them by the index', async () => {
    const { pageno, ncell } = saved.page('retained', 'leaf', 3)
    const { lost, warning, version } = await opened({ db: zeroed(saved.db, pageno) }, saved)
    assert.deepEqual([lost, version], [ncell, 1])
    assert.match(
      warning,
      new RegExp(`${2_200 - lost} rows were salvaged.* 4 of its .*lost: ${lost} of "retained"\\.$`),
    )
  })

  it('estimates the loss of a table that has no index', async () => {
    const { pageno, ncell } = saved.page('queue', 'leaf', 3)
    const { lost, warning } = await opened({ db: zeroed(saved.db, pageno) }, saved)
    assert.equal(lost, ncell)
    assert.ok(Math.abs(/about (\d+) of "queue"/.exec(warning)[1] - lost) < 5, warning)
  })

  it('loses nothing with its first page, a root or an index', async () => {
    const index = 'sqlite_autoindex_retained_1'
    const pages = [
      ['retained', 'internal'],
      ['queue', 'internal'],
      [index, 'internal'],
      [index, 'leaf'],
    ]
    for (const number of [1, ...pages.map((each) => saved.page(...each).pageno)]) {
      const { lost, warning, version } = await opened({ db: zeroed(saved.db, number) }, saved)
      assert.deepEqual([lost, version], [0, 1], warning)
      assert.match(warning, /2200 rows were salvaged.*No row was lost\.$/)
    }
  })

  it('finds the rows below a lost root of a table without rowids', async () => {
    const { pageno, ncell } = saved.page('receipts', 'internal')
    const { lost, warning } = await opened({ db: zeroed(saved.db, pageno) }, saved)
    assert.equal(lost, ncell)
    assert.match(warning, /an unknown number of "receipts"/)
  })

  it('says so when it cannot tell deleted rows from the rest', async () => {
    const db = zeroed(saved.db, 1, saved.page('queue', 'internal').pageno)
    const { lost, warning } = await opened({ db }, saved, { mayRevive: true })
    assert.equal(lost, 0)
    assert.match(warning, /deleted may be back/)
  })

  it('finds the leaves below an interior page, and no deleted row even without the header', async () => {
    const fill = `${series(1_500)} INSERT INTO log SELECT i, ${body(3_000)} FROM n`
    const deep = await written(LATEST, fill, 'DELETE FROM log WHERE id BETWEEN 100 AND 300')
    const { pageno } = deep.page('log', 'internal', 1)
    for (const db of [zeroed(deep.db, pageno), zeroed(deep.db, pageno, 1)]) {
      const { lost, version, warning } = await opened({ db }, deep)
      assert.deepEqual([lost, version], [0, 2])
      assert.match(warning, /No row was lost\.$/)
    }
  })

  it('keeps every kind of value exactly, and drops one with a hole in it', async () => {
    const values = ["x''", "''", 'NULL', '-1', '0.5', '-9007199254740993', '1 << 40', 'char(65279, 0, 228)']
    const large = ['randomblob(20000)', 'randomblob(4062)', 'randomblob(9000)']
    const odd = await written(LATEST, `INSERT INTO log (body) VALUES (${[...values, ...large].join('), (')})`)
    const { lost, warning } = await opened({ db: zeroed(odd.db, odd.page('log', 'overflow', 1).pageno) }, odd)
    assert.equal(lost, 1)
    assert.match(warning, /lost: 1 of "log"/)
  })

  it('drops just the rows that are not valid', async () => {
    const bad = await written(OLD, FILL, "UPDATE retained SET qos = 7 WHERE topic = 'home/1'")
    const { lost, warning } = await opened({ db: bad.db }, bad)
    assert.equal(lost, 1)
    assert.match(warning, /a row is not valid.*lost: 1 of "retained"/)
  })

  it('keeps what comes before a cut, also within a page', async () => {
    const { lost, warning } = await opened({ db: saved.db.subarray(0, -100) }, saved)
    assert.ok(lost > 0 && lost < 3, warning)
    const half = await opened({ db: saved.db.subarray(0, saved.db.length / 2) }, saved)
    assert.ok(half.lost > 0 && half.lost < 1_800, half.warning)
    assert.match(half.warning, /Rows lost/)
  })

  it('opens whatever part of it is overwritten or cut off, and loses no row without a word', async () => {
    const place = fc.nat(saved.db.length / 512 - 1).map((sector) => sector * 512)
    const noise = fc.uint8Array({ minLength: 1, maxLength: 16 })
    await fc.assert(
      fc.asyncProperty(fc.noBias(place), fc.option(noise, { freq: 2 }), async (at, bytes) => {
        const start = at - (at % PAGE)
        const db = bytes ? Buffer.from(saved.db).fill(bytes, start, start + PAGE) : saved.db.subarray(0, at)
        const { lost, warning } = await opened({ db }, saved, { mayRevive: true })
        if (lost > 0) assert.match(warning, /Rows lost|All that it held is lost/)
      }),
      { seed: 1, numRuns: 20, endOnFailure: true },
    )
  })

  it('finishes a repair that a crash interrupted', async () => {
    const { lost, warning, folder } = await opened({ 'db.salvaged': saved.db }, saved)
    assert.deepEqual([lost, fs.readdirSync(folder)], [0, ['db']])
    assert.match(warning, /was damaged/)
  })
})

describe('a database after a crash', () => {
  let saved
  const commits = Array.from(
    { length: 30 },
    () => `${series(10)} INSERT INTO log (body) SELECT ${body(200)} FROM n`,
  )
  beforeEach(async () => (saved ??= await written(LATEST, ...commits)))
  const reopened = (changes) => opened({ ...saved.crashed, ...changes }, saved)

  it('is whole and says nothing, also if its last commit was torn', async () => {
    // SQLite writes the last frame of a commit twice.
    const wal = saved.crashed['db-wal']
    for (const [bytes, lostRows] of [
      [wal, 0],
      [wal.subarray(0, -FRAME - 100), 10],
    ]) {
      const { lost, warning } = await reopened({ 'db-wal': bytes })
      assert.deepEqual([lost, warning], [lostRows, undefined])
    }
    assert.equal((await reopened({ db: saved.db, 'db-wal': Buffer.alloc(0) })).warning, undefined)
  })

  for (const [what, db] of Object.entries({
    empty: Buffer.alloc(0),
    missing: undefined,
    blank: Buffer.alloc(PAGE),
  })) {
    it(`is rebuilt from its WAL when it is ${what}`, async () => {
      const { lost, warning } = await reopened({ db })
      assert.equal(lost, 0)
      assert.match(warning, /300 rows were salvaged/)
    })
  }

  it('is kept as it was found, with its WAL, when SQLite finds the damage', async () => {
    const both = await written(OLD, FILL, 'PRAGMA wal_checkpoint(TRUNCATE)', 'DELETE FROM receipts')
    const { pageno, ncell } = both.page('retained', 'leaf')
    const { lost, warning } = await opened({ ...both.crashed, db: zeroed(both.crashed.db, pageno) }, both)
    assert.equal(lost, ncell)
    assert.match(warning, /kept as/)
  })

  it('keeps the commits behind a hole in its WAL', async () => {
    for (const at of [0, 20 * FRAME]) {
      const { lost, warning } = await reopened({
        'db-wal': Buffer.from(saved.crashed['db-wal']).fill(0, at, at + PAGE),
      })
      assert.ok(lost <= 20, `${lost} lost`)
      assert.match(warning, /write-ahead log is garbled/)
    }
  })

  it('says once that its WAL is missing', async () => {
    const { warning, folder } = await reopened({ 'db-wal': undefined })
    assert.match(warning, /db-wal is missing/)
    const again = await openDatabase(path.join(folder, 'db'), LATEST)
    again.database.close()
    assert.equal(again.warning, undefined)
  })

  it('says so when nothing is left', async () => {
    assert.match((await reopened({ db: undefined, 'db-wal': undefined })).warning, /all that it held is lost/)
    assert.match(
      (await opened({ db: Buffer.alloc(0) }, saved)).warning,
      /it is empty.*All that it held is lost/,
    )
  })
})
