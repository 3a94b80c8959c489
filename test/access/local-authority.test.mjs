import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { hostname, networkInterfaces } from 'node:os'
import path from 'node:path'
import { authorityFile, generatedCertificate } from '#lib/access/tls/local-authority'
import { machineNames } from '#lib/access/tls/machine-names'
import { stateFolder } from '#lib/storage/folders'
import { createAuthority, userDirWithKeys } from '#test/certificates'
import { tempFolder } from '#test/cleanup'
import { shiftClock } from '#test/clock'
import { needProgram } from '#test/programs'

const DAY_MS = 24 * 60 * 60 * 1000

const generate = async (folder, names = ['localhost']) =>
  (await generatedCertificate(folder, names)).certificate
const folderWithKeys = () => stateFolder(userDirWithKeys(), 'broker')
const authorityOf = (folder) => new X509Certificate(readFileSync(authorityFile(folder)))
const fileOf = (folder, name) => path.join(path.dirname(authorityFile(folder)), name)
const trusts = (authority, certificate) =>
  certificate.checkIssued(authority) && certificate.verify(authority.publicKey)

describe('The generated certificate', () => {
  it('names this machine, its addresses and the extra names', async () => {
    const certificate = await generate(
      folderWithKeys(),
      machineNames('', 'Broker.Test., bücher.test [2001:DB8::1]'),
    )
    for (const name of [hostname(), 'localhost', 'broker.test', 'xn--bcher-kva.test']) {
      assert.ok(certificate.checkHost(name), name)
    }
    const ipv4 = Object.values(networkInterfaces())
      .flat()
      .filter(({ family }) => family === 'IPv4')
    for (const address of ['2001:db8::1', ...ipv4.map(({ address }) => address)]) {
      assert.ok(certificate.checkIP(address) && certificate.checkHost(address), address)
    }
  })

  it("passes OpenSSL's strict checks", async function () {
    const openssl = needProgram(this, 'openssl')
    const folder = tempFolder()
    await generate(folder)
    const args = ['verify', '-x509_strict', '-purpose', 'sslserver', '-CAfile', 'ca.crt', 'server.crt']
    assert.match(String(execFileSync(openssl, args, { cwd: fileOf(folder, '.') })), /: OK/)
  })

  it('is kept while it serves, also when an address goes away', async () => {
    const folder = folderWithKeys()
    const first = await generate(folder, ['localhost', '*.plant.test', '::1', '192.0.2.1'])
    shiftClock(300)
    assert.equal(
      (await generate(folder, ['localhost', '*.plant.test', '::1'])).fingerprint,
      first.fingerprint,
    )
  })

  for (const [when, change, names] of [
    ['it nears its end', () => shiftClock(370)],
    ['the CA nears its end too', () => shiftClock(17 * 365)],
    ['the clock was ahead', () => shiftClock(-400)],
    ['the machine has a new address', () => undefined, ['localhost', '192.0.2.7']],
    ['its file is damaged', (folder) => writeFileSync(fileOf(folder, 'server.crt'), 'x')],
    ['its key is damaged', (folder) => writeFileSync(fileOf(folder, 'server.key'), 'x')],
  ]) {
    it(`is renewed when ${when}, and the CA that devices hold still trusts it`, async () => {
      const folder = folderWithKeys()
      const first = await generate(folder)
      const handedOut = authorityOf(folder)
      change(folder)
      const renewed = await generate(folder, names)
      assert.notEqual(renewed.fingerprint, first.fingerprint)
      assert.ok(trusts(handedOut, renewed))
      assert.ok(Date.parse(renewed.validFrom) < Date.now())
      assert.ok(Date.parse(renewed.validTo) > Date.now() + 365 * DAY_MS)
      assert.ok(Date.parse(authorityOf(folder).validTo) > Date.now() + 5 * 365 * DAY_MS)
    })
  }

  for (const [when, days, hadOne] of [
    ['1970', -Math.floor(Date.now() / DAY_MS), false],
    ['three years ago', -3 * 365, true],
  ]) {
    it(`holds by both clocks on a board that starts in ${when}, and is cut to length once the time is set`, async () => {
      const folder = folderWithKeys()
      const realTime = Date.now()
      if (hadOne) await generate(folder)
      shiftClock(days)
      const stretched = await generate(folder)
      for (const { validFrom, validTo } of [stretched, authorityOf(folder)]) {
        assert.ok(Date.parse(validFrom) <= Date.now() && Date.parse(validTo) > realTime, validTo)
      }
      assert.equal((await generate(folder)).fingerprint, stretched.fingerprint)
      shiftClock(1)
      const { validFrom, validTo } = await generate(folder)
      assert.equal(Date.parse(validTo) - Date.parse(validFrom), 397 * DAY_MS)
    })
  }

  it('keeps an ECDSA CA and key that it finds, and lists addresses as names from then on', async () => {
    const folder = folderWithKeys()
    writeFileSync(fileOf(folder, 'server.key'), (await createAuthority()).key)
    const first = await generate(folder)
    const handedOut = authorityOf(folder)
    const renewed = await generate(folder, ['localhost', '127.0.0.1'])
    assert.deepEqual(
      [handedOut, renewed].map(({ publicKey }) => publicKey.asymmetricKeyType),
      ['ec', 'ec'],
    )
    assert.ok(renewed.publicKey.equals(first.publicKey) && renewed.checkHost('127.0.0.1'))
    assert.equal(authorityOf(folder).fingerprint, handedOut.fingerprint)
  })

  it('never gets a new CA unasked', async () => {
    const folder = folderWithKeys()
    await generate(folder)
    writeFileSync(fileOf(folder, 'ca.key'), '')
    await assert.rejects(generate(folder), /key of the generated CA is missing or damaged/)
  })
})
