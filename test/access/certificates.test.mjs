import assert from 'node:assert/strict'
import { X509Certificate } from 'node:crypto'
import { loadTls } from '#lib/access/tls/load'
import { parseBrokerSettings } from '#lib/settings/broker'
import { stateFolder } from '#lib/storage/folders'
import { certificateNotices } from '#lib/supervisor/status/notices'
import { createAuthority, saveFiles, userDirWithKeys } from '#test/certificates'
import { shiftClock } from '#test/clock'

const authority = await createAuthority()
const server = await authority.issue()
const rsaServer = await authority.issue('localhost', { rsaBits: 2048 })
const own = { tlsCert: server.cert, tlsKey: server.key }
const mutual = { requireClientCert: true }

function load(contents, fields) {
  const userDir = userDirWithKeys()
  const settings = parseBrokerSettings({ tlsPort: 8883, ...saveFiles(contents), ...fields })
  return loadTls({ settings, userDir, stateFolder: stateFolder(userDir, 'broker') })
}

const derOf = (pem) => Buffer.from(pem.replace(/-----.*-----/g, ''), 'base64')
const encrypted = ({ privateKey }, type, format) =>
  privateKey.export({ type, format, cipher: 'aes-128-cbc', passphrase: 'sésame' })

describe('Certificate files', () => {
  for (const [form, save] of Object.entries({
    'in DER': derOf,
    'with a BOM and CRLF': (pem) => `\uFEFF${pem.replaceAll('\n', '\r\n')}`,
    'in UTF-16': (pem) => Buffer.from(`\uFEFF${pem}`, 'utf16le'),
    'below other text': (pem) => `0 Bag Attributes\n    friendlyName: ----- bröker\n${pem}`,
    'indented, with blank lines': (pem) => pem.replace(/^/gm, '\n   '),
    'on one line': (pem) => pem.replaceAll('\n', ' '),
  })) {
    it(`are read ${form}`, async () => {
      const clean = { ...own, tlsCa: authority.cert, tlsCrl: await authority.revoke([server]) }
      const saved = Object.fromEntries(Object.entries(clean).map(([name, pem]) => [name, save(pem)]))
      const { cert, key, clientCa, crl } = (await load(saved, mutual)).material
      assert.deepEqual([cert, key, clientCa, crl], Object.values(clean))
    })
  }

  for (const [holder, type, format] of [
    [server, 'sec1', 'pem'],
    [server, 'sec1', 'der'],
    [rsaServer, 'pkcs1', 'pem'],
    [rsaServer, 'pkcs1', 'der'],
  ]) {
    it(`may have a ${type} key in ${format}`, async () => {
      const tlsKey = holder.privateKey.export({ type, format })
      assert.equal((await load({ tlsCert: holder.cert, tlsKey })).material.key, holder.key)
    })
  }

  for (const [type, format] of [
    ['pkcs8', 'pem'],
    ['pkcs8', 'der'],
    ['sec1', 'pem'],
  ]) {
    it(`may have an encrypted ${type} key in ${format}, given its passphrase`, async () => {
      const files = { ...own, tlsKey: encrypted(server, type, format) }
      await assert.rejects(load(files), /"tlsKey" .* is encrypted\. Enter its passphrase as "tlsPassphrase"/)
      await assert.rejects(load(files, { tlsPassphrase: 'wrong' }), /"tlsPassphrase" does not open it/)
      assert.equal((await load(files, { tlsPassphrase: 'sésame' })).material.key, server.key)
    })
  }

  it('give the whole chain in order, from one jumbled file or with the help of tlsCa', async () => {
    const middle = await createAuthority('Intermediate', { parent: authority })
    const leaf = await middle.issue()
    for (const files of [
      { tlsCert: middle.cert + leaf.key + leaf.cert },
      { tlsCert: leaf.cert, tlsKey: leaf.key, tlsCa: authority.cert + middle.cert },
    ]) {
      assert.equal((await load(files)).material.cert, leaf.cert + middle.cert)
    }
  })

  const issued = async (options) => {
    const { cert, key } = await authority.issue('localhost', options)
    return { tlsCert: cert, tlsKey: key }
  }
  const trusted = { tlsCa: authority.cert }
  for (const [what, files, fields, fault] of [
    ['a missing file', () => own, { tlsKey: 'gone.pem' }, /"tlsKey" file .*gone\.pem does not exist/],
    ['a folder', () => own, { tlsCert: '.' }, /"tlsCert" .* a folder/],
    [
      'a key pasted as a path',
      () => own,
      { tlsKey: '-----BEGIN PRIVATE KEY----- MIG' },
      /^Error: "tlsKey" holds a file's content[^M]*$/,
    ],
    ['an empty file', () => ({ ...own, tlsCert: '' }), {}, /"tlsCert" .* holds no certificate/],
    ['a cut certificate', () => ({ ...own, tlsCert: server.cert.slice(0, 200) }), {}, /"tlsCert" .* damaged/],
    ['a cut key', () => ({ ...own, tlsKey: server.key.slice(0, 90) }), {}, /"tlsKey" .* damaged/],
    [
      'swapped fields',
      () => ({ tlsCert: server.key, tlsKey: server.cert }),
      {},
      /"tlsCert" .* a private key.*swapped/,
    ],
    [
      'swapped DER files',
      () => ({ tlsCert: derOf(server.key), tlsKey: derOf(server.cert) }),
      {},
      /"tlsCert" .*swapped/,
    ],
    [
      'the CA in tlsCert',
      () => ({ ...own, tlsCert: authority.cert, tlsCa: server.cert }),
      {},
      /"tlsCa".*swapped/,
    ],
    ['a key in tlsCa', () => ({ tlsCa: server.key }), mutual, /"tlsCa" .* a private key/],
    ['another key', () => ({ ...own, tlsKey: rsaServer.key }), {}, /"tlsKey" .* does not match/],
    ['no key', () => ({ tlsCert: server.cert }), {}, /"tlsKey" is empty/],
    ['only a key', () => ({ tlsKey: server.key }), {}, /"tlsKey" needs "tlsCert"/],
    ['a weak key', () => issued({ rsaBits: 1024 }), {}, /"tlsKey" .* only 1024 bits/],
    ['mutual TLS with no CA', () => own, mutual, /"requireClientCert" needs "tlsCa"/],
    [
      'a client certificate as the CA',
      () => ({ tlsCa: server.cert }),
      mutual,
      /"tlsCa" .* no root certificate/,
    ],
    [
      'names from certificates that are not asked for',
      () => own,
      { useCertAsUsername: true },
      /needs "requireClientCert"/,
    ],
    [
      'a certificate as the revocation list',
      () => ({ ...trusted, tlsCrl: server.cert }),
      mutual,
      /"tlsCrl" .*swapped/,
    ],
    [
      'a cut revocation list',
      async () => ({ ...trusted, tlsCrl: (await authority.revoke([])).slice(0, 99) }),
      mutual,
      /"tlsCrl" .* damaged/,
    ],
    [
      "another CA's revocation list",
      async () => ({ ...trusted, tlsCrl: await (await createAuthority('Other')).revoke([]) }),
      mutual,
      /"tlsCrl" .* not from an authority/,
    ],
    [
      'an address with a port',
      () => ({}),
      { tlsHostnames: 'pi.test:8883' },
      /"tlsHostnames" .* "pi.test:8883"/,
    ],
  ]) {
    it(`are refused, by field and fault, for ${what}`, async () => {
      await assert.rejects(load(await files(), fields), fault)
    })
  }

  it('bring a notice from 14 days before they expire', async () => {
    const noticesOf = async (files, fields) =>
      certificateNotices(await load(files, fields)).map(({ name }) => name)
    const listFor = async (days) => ({ ...trusted, tlsCrl: await authority.revoke([], { days }) })
    assert.deepEqual(await noticesOf(await issued({ days: 14.1 })), [])
    assert.deepEqual(await noticesOf(await issued({ days: 13.9 })), ['certificate-expiring'])
    assert.deepEqual(await noticesOf(await listFor(20_000), mutual), [])
    assert.deepEqual(await noticesOf(await listFor(13.9), mutual), ['revocation-list-expiring'])
    assert.deepEqual(await noticesOf(await listFor(-1), mutual), ['revocation-list-expired'])
  })

  it('are served outside their time, with a notice, as the clock may be what is wrong', async () => {
    const noticesOf = async (files, fields) =>
      certificateNotices(await load(files, fields))
        .map(({ message }) => message)
        .join()
    const ca = async (options) => ({ ...own, tlsCa: (await createAuthority('Other', options)).cert })
    assert.match(await noticesOf(await issued({ days: -1 })), /"tlsCert" expired on \d{4}-/)
    assert.match(await noticesOf(await issued({ fromDays: 1 })), /"tlsCert" is not valid before .*clock/)
    assert.match(await noticesOf(await ca({ days: -1 }), mutual), /"tlsCa" expired/)
    assert.match(await noticesOf(await ca({ fromDays: 1 }), mutual), /"tlsCa" is not valid before/)
    const files = { ...trusted, ...own, tlsCrl: await authority.revoke([]) }
    shiftClock(-401)
    assert.match(await noticesOf(files, mutual), /"tlsCrl" is not valid before/)
  })

  it('bring a notice for the first authority to expire, unless a later copy of it is there', async () => {
    const below = async (days) => (await createAuthority('Devices', { parent: authority, days })).cert
    const noticesOf = async (tlsCa) => certificateNotices(await load({ ...own, tlsCa }, mutual))
    const ageing = authority.cert + (await below(13))
    assert.match((await noticesOf(ageing))[0].message, /"tlsCa" expires on/)
    assert.deepEqual(await noticesOf(ageing + (await below(365))), [])
  })

  it('need a revocation list from each authority, since its clients would all be refused', async () => {
    const middle = await createAuthority('Devices', { parent: authority })
    const [ofRoot, ofMiddle] = [await authority.revoke([]), await middle.revoke([])]
    const loadWith = (tlsCrl) => load({ ...own, tlsCa: authority.cert + middle.cert, tlsCrl }, mutual)
    await assert.rejects(loadWith(ofRoot), /"tlsCrl" .* no list from "O=Test, CN=Devices"/)
    await assert.rejects(loadWith(ofMiddle), /"tlsCrl" .* no list from "O=Test, CN=Test CA"/)
    assert.equal((await loadWith(ofMiddle + ofRoot)).material.crl, ofMiddle + ofRoot)
  })

  it('are described for status', async () => {
    const { fingerprint256, validTo } = new X509Certificate(server.cert)
    assert.deepEqual((await load(own)).info, {
      subject: 'O=Test, CN=localhost',
      names: ['localhost', '127.0.0.1'],
      fingerprint: fingerprint256,
      expiresAt: Date.parse(validTo),
      generated: false,
      caFile: null,
    })
  })
})
