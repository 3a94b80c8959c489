import type { KeyObject, X509Certificate } from 'node:crypto'
import type { SavedFile } from './saved-file'

// OpenSSL refuses less at its default security level, although Node.js 20 lowers that.
const MIN_RSA_BITS = 2048

export interface ServerIdentity {
  certificate: X509Certificate
  /** The certificates that lead from it to an authority that clients trust. */
  chain: X509Certificate[]
  key: KeyObject
}

export interface OwnFiles {
  certFile: SavedFile
  /** Absent if the key is in the certificate's file. */
  keyFile: SavedFile | undefined
  caFile: SavedFile | undefined
}

function readKey(file: SavedFile, passphrase: string): KeyObject {
  const key = file.key(passphrase)
  if (!key && !file.hasKey) throw file.lacks('private key')
  if (!key && !file.keyIsEncrypted) throw file.fault('holds a damaged key. Copy it again from where it came.')
  if (!key && passphrase === '') throw file.fault('is encrypted. Enter its passphrase as "tlsPassphrase".')
  if (!key) throw file.fault('is encrypted, and "tlsPassphrase" does not open it. Correct the passphrase.')
  const bits = key.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS
  if (bits < MIN_RSA_BITS) throw file.fault(`holds a key of only ${bits} bits. Use ${MIN_RSA_BITS} or more.`)
  return key
}

/** Follows the issuers upwards, so that the order in the file does not matter. */
function chainOf(certificate: X509Certificate, candidates: X509Certificate[]): X509Certificate[] {
  const issuer = candidates.find((other) => certificate.checkIssued(other))
  if (!issuer || certificate.checkIssued(certificate)) return []
  const others = candidates.filter((other) => other !== issuer)
  return [issuer, ...chainOf(issuer, others)]
}

/** Checks a certificate and key that the user supplies, and names the setting at fault. */
export function readOwnCertificate(
  { certFile, keyFile, caFile }: OwnFiles,
  passphrase: string,
): ServerIdentity {
  const certificates = certFile.certificates()
  if (certificates.length === 0) throw certFile.lacks('certificate')
  if (!keyFile && !certFile.hasKey) {
    throw new Error('The setting "tlsKey" is empty. Enter the path of the private key for "tlsCert".')
  }
  const key = readKey(keyFile ?? certFile, passphrase)
  const authorities = caFile?.certificates() ?? []
  const fitsKey = (candidate: X509Certificate): boolean => candidate.checkPrivateKey(key)
  const certificate = certificates.find(fitsKey)
  if (!certificate) {
    const remedy = authorities.some(fitsKey)
      ? 'It matches the one in "tlsCa": check that the fields are not swapped.'
      : 'Give the key that the certificate was made for.'
    throw (keyFile ?? certFile).fault(
      `holds a key that does not match the certificate in "tlsCert". ${remedy}`,
    )
  }
  // Mosquitto completes a chain from its CA file, and people rely on that.
  const intermediates = authorities.filter((authority) => !authority.checkIssued(authority))
  const others = certificates.filter((other) => other !== certificate)
  return { certificate, chain: chainOf(certificate, [...others, ...intermediates]), key }
}
