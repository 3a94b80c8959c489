import * as x509 from '@peculiar/x509'
import { generateKeyPairSync, randomBytes, webcrypto } from 'node:crypto'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import path from 'node:path'
import { stateFolder } from '#lib/storage/folders'
import { tempFolder } from './cleanup.mjs'

const DAY_MS = 24 * 60 * 60 * 1000
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }
const LOOPBACK = [
  { type: 'dns', value: 'localhost' },
  { type: 'ip', value: '127.0.0.1' },
]

const inDays = (days) => new Date(Date.now() + days * DAY_MS)

function signingKey({ privateKey }) {
  const der = privateKey.export({ type: 'pkcs8', format: 'der' })
  return webcrypto.subtle.importKey('pkcs8', der, ALGORITHM, false, ['sign'])
}

async function create(name, issuer, extensions, { days = 365, fromDays = -400, rsaBits } = {}) {
  const keys = rsaBits
    ? generateKeyPairSync('rsa', { modulusLength: rsaBits })
    : generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const subject = new x509.Name([{ O: ['Test'] }, { CN: [{ utf8String: name }] }])
  const certificate = await x509.X509CertificateGenerator.create({
    // The library would write a serial number with its top bit set into a revocation list as a negative one.
    serialNumber: `10${randomBytes(8).toString('hex')}`,
    subject,
    issuer: issuer?.subject ?? subject,
    notBefore: inDays(fromDays),
    notAfter: inDays(days),
    publicKey: keys.publicKey.export({ type: 'spki', format: 'der' }),
    signingKey: await signingKey(issuer ?? keys),
    signingAlgorithm: ALGORITHM,
    extensions,
  })
  return {
    cert: `${certificate.toString('pem')}\n`,
    key: keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    privateKey: keys.privateKey,
    serialNumber: certificate.serialNumber,
    subject,
  }
}

/**
 * A certificate authority, below `parent` if one is given. It, and what `issue(name)` returns, have `cert`
 * and `key` in PEM. An issued certificate serves a client, or a server on loopback. `days` and `fromDays`
 * set the end and start of its validity, counted from now.
 */
export async function createAuthority(name = 'Test CA', { parent, ...options } = {}) {
  const authority = await create(
    name,
    parent,
    [new x509.BasicConstraintsExtension(true, undefined, true)],
    options,
  )
  return {
    ...authority,
    issue: (holder = 'localhost', options) =>
      create(holder, authority, [new x509.SubjectAlternativeNameExtension(LOOPBACK)], options),
    /** A revocation list, in PEM. */
    async revoke(certificates, { days = 365 } = {}) {
      const list = await x509.X509CrlGenerator.create({
        issuer: authority.subject,
        thisUpdate: inDays(-400),
        nextUpdate: inDays(days),
        entries: certificates.map(({ serialNumber }) => ({
          serialNumber,
          revocationDate: inDays(-1),
          reason: x509.X509CrlReason.keyCompromise,
        })),
        signingKey: await signingKey(authority),
        signingAlgorithm: ALGORITHM,
      })
      return `${x509.PemConverter.encode(list.rawData, 'X509 CRL')}\n`
    },
  }
}

let rsaKey

/** Returns a user folder in which the broker finds its keys, because RSA ones take long to make. */
export function userDirWithKeys(userDir = tempFolder(), id = 'broker') {
  rsaKey ??= generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
  const folder = path.join(stateFolder(userDir, id), 'certificates')
  if (existsSync(folder)) return userDir
  mkdirSync(folder, { recursive: true, mode: 0o700 })
  const keys = { ca: generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey, server: rsaKey }
  for (const [owner, key] of Object.entries(keys)) {
    writeFileSync(path.join(folder, `${owner}.key`), key.export({ type: 'pkcs8', format: 'pem' }), {
      mode: 0o600,
    })
  }
  return userDir
}

/** Saves each value as a file for the current test, and returns the paths under the same names. */
export function saveFiles(contents) {
  const folder = tempFolder()
  return Object.fromEntries(
    Object.entries(contents).map(([name, content]) => {
      const file = path.join(folder, name)
      writeFileSync(file, content)
      return [name, file]
    }),
  )
}
