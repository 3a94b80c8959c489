import { stat } from 'node:fs/promises'
import { isIP } from 'node:net'
import { createSecureContext } from 'node:tls'
import { messageOf, PermanentError } from '../../base/errors'
import type { BrokerSettings } from '../../settings/broker'
import { resolveUserPath } from '../../storage/folders'
import type { TlsMaterial } from '../policy'
import { periodOfAuthorities, readAuthorities, readRevocationLists } from './client-trust'
import { authorityFile, generatedCertificate } from './local-authority'
import { machineNames } from './machine-names'
import { readOwnCertificate, type ServerIdentity } from './own-certificate'
import { SavedFile } from './saved-file'
import { commonPeriod, expiryOf, periodOf, subjectOf, type Period } from './validity'

const FILE_FIELDS = ['tlsCert', 'tlsKey', 'tlsCa', 'tlsCrl'] as const

export interface TlsSource {
  settings: BrokerSettings
  userDir: string
  stateFolder: string
  /** Told of a generated file that was damaged, and has been made anew. */
  reportLoss?: (message: string) => void
}

/** The server's certificate, as `status` reports it. */
export interface CertificateInfo {
  subject: string
  /** The host names and addresses for which it is valid. */
  names: string[]
  fingerprint: string
  expiresAt: number
  generated: boolean
  /** The generated authority's certificate, for clients to trust. */
  caFile: string | null
}

export interface LoadedTls {
  material: TlsMaterial
  info: CertificateInfo
  /** Outside these, TLS connections fail. They never keep a broker from starting, as the clock may be wrong. */
  periods: Record<'tlsCert' | 'tlsCa' | 'tlsCrl', Period>
}

/** A setting that has no effect without another would leave its owner believing in a check that is not made. */
function checkCombination(settings: BrokerSettings): void {
  const needs = [
    ['tlsKey', 'tlsCert', "Enter the certificate's path, or clear both to have one generated."],
    ['requireClientCert', 'tlsCa', "Enter the path of the authority that signs clients' certificates."],
    ['useCertAsUsername', 'requireClientCert', 'Turn that on too, or this off.'],
    ['tlsCrl', 'requireClientCert', 'Turn that on, or clear the revocation list.'],
  ] as const
  for (const [field, needed, remedy] of needs) {
    if (settings[field] && !settings[needed]) {
      throw new PermanentError(`The setting "${field}" needs "${needed}". ${remedy}`)
    }
  }
}

function describe({ certificate }: ServerIdentity, caFile: string | null): CertificateInfo {
  const entries = (certificate.subjectAltName ?? '').matchAll(/(?:^|, )(DNS|IP Address):([^,]+)/g)
  // An address that is there as a DNS entry too counts once.
  const names = [...entries].flatMap(([, kind, name = '']) =>
    kind === 'DNS' && isIP(name) && certificate.checkIP(name) ? [] : name,
  )
  return {
    subject: subjectOf(certificate),
    names,
    fingerprint: certificate.fingerprint256,
    expiresAt: expiryOf(certificate),
    generated: caFile !== null,
    caFile,
  }
}

/** Reads and checks every certificate that the settings name, and generates the server's if they name none. */
export async function loadTls({ settings, userDir, stateFolder, reportLoss }: TlsSource): Promise<LoadedTls> {
  checkCombination(settings)
  const files: (SavedFile | undefined)[] = []
  for (const field of FILE_FIELDS) {
    const typed = settings[field]
    files.push(typed === '' ? undefined : await SavedFile.read(field, resolveUserPath(userDir, typed)))
  }
  const [certFile, keyFile, caFile, crlFile] = files
  if (caFile?.certificates().length === 0) throw caFile.lacks('certificate')

  const identity = certFile
    ? readOwnCertificate({ certFile, keyFile, caFile }, settings.tlsPassphrase)
    : await generatedCertificate(stateFolder, machineNames(settings.bind, settings.tlsHostnames), reportLoss)
  const authorities = caFile && settings.requireClientCert ? readAuthorities(caFile) : undefined
  const revoked = crlFile && authorities && readRevocationLists(crlFile, authorities)

  const info = describe(identity, certFile ? null : authorityFile(stateFolder))
  const material: TlsMaterial = {
    cert: [identity.certificate, ...identity.chain].join(''),
    key: identity.key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    ...(authorities && { clientCa: authorities.join('') }),
    ...(revoked && { crl: revoked.pem }),
  }
  try {
    createSecureContext({ cert: material.cert, key: material.key })
  } catch (cause) {
    throw new Error(`OpenSSL refuses "tlsCert" (${messageOf(cause)}). Use another certificate.`, { cause })
  }
  const periods = {
    tlsCert: periodOf(identity.certificate),
    tlsCa: periodOfAuthorities(authorities ?? []),
    tlsCrl: revoked?.period ?? commonPeriod([]),
  }
  return { material, info, periods }
}

/** Text that changes whenever `loadTls` might give another result, apart from the passing of time. */
export async function fingerprintOfSources({ settings, userDir }: TlsSource): Promise<string> {
  const files = FILE_FIELDS.filter((field) => settings[field] !== '').map((field) =>
    stat(resolveUserPath(userDir, settings[field])).then(
      ({ ino, size, mtimeMs, ctimeMs }) => [ino, size, mtimeMs, ctimeMs],
      () => 'missing',
    ),
  )
  const names = settings.tlsCert === '' ? machineNames(settings.bind, settings.tlsHostnames) : []
  return JSON.stringify([await Promise.all(files), names])
}
