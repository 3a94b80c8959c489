// Makes certificates. The library is large, so this file is loaded only when one is due.
import * as x509 from '@peculiar/x509'
import { createHash, createPublicKey, webcrypto, X509Certificate, type KeyObject } from 'node:crypto'
import { isIP } from 'node:net'
import type { Period } from './validity'

const RSA = { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' }
// Earlier versions made such keys, and a broker keeps the ones that it has.
const ECDSA = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }

const isRsa = (key: KeyObject): boolean => key.asymmetricKeyType === 'rsa'

const publicBytes = (key: KeyObject): Buffer => createPublicKey(key).export({ type: 'spki', format: 'der' })

const keyId = (key: KeyObject): string =>
  createHash('sha256').update(publicBytes(key)).digest('hex').slice(0, 40)

/** It follows from the key alone, so a renewed authority is still the one that devices know. */
const authorityName = (key: KeyObject): string => `CN=Node-RED MQTT broker CA ${keyId(key).slice(0, 8)}`

interface CertificateRequest {
  subject: string
  key: KeyObject
  period: Period
  extensions: x509.Extension[]
}

async function sign(
  { subject, key, period, extensions }: CertificateRequest,
  authorityKey: KeyObject,
): Promise<X509Certificate> {
  const pkcs8 = authorityKey.export({ type: 'pkcs8', format: 'der' })
  const algorithm = isRsa(authorityKey) ? RSA : ECDSA
  const issued = await x509.X509CertificateGenerator.create({
    subject,
    issuer: authorityName(authorityKey),
    notBefore: new Date(period.startsAt),
    notAfter: new Date(period.expiresAt),
    publicKey: new Uint8Array(publicBytes(key)),
    signingKey: await webcrypto.subtle.importKey('pkcs8', pkcs8, algorithm, false, ['sign']),
    signingAlgorithm: algorithm,
    extensions: [
      ...extensions,
      // Strict verifiers, such as Python's from 3.13, refuse a certificate without these two.
      new x509.SubjectKeyIdentifierExtension(keyId(key)),
      new x509.AuthorityKeyIdentifierExtension(keyId(authorityKey)),
    ],
  })
  return new X509Certificate(Buffer.from(issued.rawData))
}

export function issueAuthority(key: KeyObject, period: Period): Promise<X509Certificate> {
  const extensions = [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
  ]
  return sign({ subject: authorityName(key), key, period, extensions }, key)
}

export function issueServer(
  key: KeyObject,
  period: Period,
  names: string[],
  authorityKey: KeyObject,
): Promise<X509Certificate> {
  // The smallest TLS stacks have no key agreement, and encrypt their secret with the server's RSA key.
  const usage = isRsa(key) ? x509.KeyUsageFlags.keyEncipherment : x509.KeyUsageFlags.digitalSignature
  const extensions = [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature | usage, true),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    new x509.SubjectAlternativeNameExtension([
      // Addresses too, because mbedTLS 2 and BearSSL compare whatever was dialled with DNS entries only.
      ...names.map((value): x509.JsonGeneralName => ({ type: 'dns', value })),
      ...names.filter((name) => isIP(name)).map((value): x509.JsonGeneralName => ({ type: 'ip', value })),
    ]),
  ]
  return sign({ subject: 'CN=Node-RED MQTT broker', key, period, extensions }, authorityKey)
}
