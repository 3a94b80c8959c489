// Makes certificates. The library is large, so this file is loaded only when one is due.
import * as x509 from '@peculiar/x509'
import { createHash, createPublicKey, webcrypto, X509Certificate, type KeyObject } from 'node:crypto'
import { isIP } from 'node:net'
import { DAY_MS } from './validity'

// Devices must be given a new copy when it ends, so it should outlast them.
const AUTHORITY_DAYS = 20 * 365
// Apple's systems refuse a server certificate that lasts much longer.
const SERVER_DAYS = 397
// For clients whose clock is behind, or set to local time.
const BACKDATED_DAYS = 2
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }

const publicBytes = (key: KeyObject): Buffer => createPublicKey(key).export({ type: 'spki', format: 'der' })

const keyId = (key: KeyObject): string =>
  createHash('sha256').update(publicBytes(key)).digest('hex').slice(0, 40)

/** It follows from the key alone, so a renewed authority is still the one that devices know. */
const authorityName = (key: KeyObject): string => `CN=Node-RED MQTT broker CA ${keyId(key).slice(0, 8)}`

interface CertificateRequest {
  subject: string
  key: KeyObject
  days: number
  extensions: x509.Extension[]
}

async function sign(
  { subject, key, days, extensions }: CertificateRequest,
  authorityKey: KeyObject,
): Promise<X509Certificate> {
  const pkcs8 = authorityKey.export({ type: 'pkcs8', format: 'der' })
  const notBefore = Date.now() - BACKDATED_DAYS * DAY_MS
  const issued = await x509.X509CertificateGenerator.create({
    subject,
    issuer: authorityName(authorityKey),
    notBefore: new Date(notBefore),
    notAfter: new Date(notBefore + days * DAY_MS),
    publicKey: new Uint8Array(publicBytes(key)),
    signingKey: await webcrypto.subtle.importKey('pkcs8', pkcs8, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: [
      ...extensions,
      // Strict verifiers, such as Python's from 3.13, refuse a certificate without these two.
      new x509.SubjectKeyIdentifierExtension(keyId(key)),
      new x509.AuthorityKeyIdentifierExtension(keyId(authorityKey)),
    ],
  })
  return new X509Certificate(Buffer.from(issued.rawData))
}

export function issueAuthority(key: KeyObject): Promise<X509Certificate> {
  const extensions = [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
  ]
  return sign({ subject: authorityName(key), key, days: AUTHORITY_DAYS, extensions }, key)
}

export function issueServer(
  key: KeyObject,
  names: string[],
  authorityKey: KeyObject,
): Promise<X509Certificate> {
  const extensions = [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    new x509.SubjectAlternativeNameExtension(
      names.map((value): x509.JsonGeneralName => ({ type: isIP(value) ? 'ip' : 'dns', value })),
    ),
  ]
  return sign({ subject: 'CN=Node-RED MQTT broker', key, days: SERVER_DAYS, extensions }, authorityKey)
}
