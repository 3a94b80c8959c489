// What decides whether a client's certificate is accepted. A mistake here would refuse every client.
import type { X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { isListOf, periodOfList } from './revocation-list'
import { toPem, type SavedFile } from './saved-file'
import { commonPeriod, expiryOf, startOf, subjectOf, type Period } from './validity'

export function readAuthorities(file: SavedFile): X509Certificate[] {
  const authorities = file.certificates()
  if (authorities.length === 0) throw file.lacks('certificate')
  if (
    !authorities.some(
      (authority) => authority.checkIssued(authority) || authority.subject === authority.issuer,
    )
  ) {
    throw file.fault(
      "holds no root certificate. Give the authority that signs clients' certificates, up to its root.",
    )
  }
  return authorities
}

/** While all of them are valid. One that was renewed may be in the file twice, and either copy counts. */
export function periodOfAuthorities(authorities: X509Certificate[]): Period {
  return commonPeriod(
    authorities.map(({ subject }) => {
      const copies = authorities.filter((other) => other.subject === subject)
      return { startsAt: Math.min(...copies.map(startOf)), expiresAt: Math.max(...copies.map(expiryOf)) }
    }),
  )
}

export function readRevocationLists(
  file: SavedFile,
  authorities: X509Certificate[],
): { pem: string; period: Period } {
  const lists = file.revocationLists()
  if (lists.length === 0) throw file.lacks('revocation list')
  const pems = lists.map((der) => toPem('X509 CRL', der.toString('base64').replace(/.{64}(?=.)/g, '$&\n')))
  try {
    createSecureContext({ crl: pems })
  } catch {
    throw file.fault('holds a damaged revocation list. Copy it again from where it came.')
  }
  const unlisted = authorities.filter((authority) => !lists.some((list) => isListOf(list, authority)))
  if (unlisted.length === authorities.length) {
    throw file.fault('is not from an authority in "tlsCa". Give the list that this authority publishes.')
  }
  // OpenSSL refuses a certificate if it has no list from an authority above it.
  const lacking = unlisted.find((authority) => expiryOf(authority) > Date.now())
  if (lacking) {
    throw file.fault(
      `has no list from "${subjectOf(lacking)}". Add one from each authority in "tlsCa", even if it is empty.`,
    )
  }
  return { pem: pems.join(''), period: commonPeriod(lists.map(periodOfList)) }
}
