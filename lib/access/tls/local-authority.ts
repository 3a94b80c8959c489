// The authority and server certificate that a broker makes for itself when it is given none.
import { createPrivateKey, generateKeyPairSync, X509Certificate, type KeyObject } from 'node:crypto'
import { existsSync } from 'node:fs'
import { isIP } from 'node:net'
import path from 'node:path'
import { readIfPresent, setAside, writePrivateFile } from '../../storage/private-file'
import type { ServerIdentity } from './own-certificate'
import { DAY_MS, expiryOf, startOf } from './validity'

const RENEW_SERVER_MS = 30 * DAY_MS
// Devices that are set up from then on get a copy that lasts.
const RENEW_AUTHORITY_MS = 5 * 365 * DAY_MS

type Owner = 'ca' | 'server'
type ReportLoss = (message: string) => void

function fileOf(stateFolder: string, name: `${Owner}.${'crt' | 'key'}`): string {
  return path.join(stateFolder, 'certificates', name)
}

export function authorityFile(stateFolder: string): string {
  return fileOf(stateFolder, 'ca.crt')
}

/** Undefined if the file is missing or damaged. */
async function load<Value>(file: string, parse: (bytes: Buffer) => Value): Promise<Value | undefined> {
  const bytes = await readIfPresent(file)
  try {
    return bytes && parse(bytes)
  } catch {
    return undefined
  }
}

const readCertificate = (bytes: Buffer): X509Certificate => new X509Certificate(bytes)

async function setAsideIfPresent(file: string, reportLoss: ReportLoss): Promise<void> {
  if (!existsSync(file)) return
  const keptAs = await setAside(file)
  reportLoss(`${file} was damaged, and is kept as ${keptAs}. A new one took its place.`)
}

async function newKey(file: string): Promise<KeyObject> {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  await writePrivateFile(file, privateKey.export({ type: 'pkcs8', format: 'pem' }))
  return privateKey
}

/** A new authority would lock out every device that trusts the old one, which is the owner's decision. */
async function keyOfAuthority(stateFolder: string): Promise<KeyObject> {
  const file = fileOf(stateFolder, 'ca.key')
  const traces = [file, authorityFile(stateFolder), fileOf(stateFolder, 'server.crt')]
  if (!traces.some((trace) => existsSync(trace))) return newKey(file)
  const key = await load(file, createPrivateKey)
  const certificate = await load(authorityFile(stateFolder), readCertificate)
  // A certificate that does not even bear its own signature is no evidence against the key.
  const isOfAnotherKey =
    key && certificate?.verify(certificate.publicKey) && !certificate.checkPrivateKey(key)
  if (key && !isOfAnotherKey) return key
  throw new Error(
    `The key of the generated CA is missing or damaged. Restore ${file} from a backup, or delete its folder and give every device the new CA.`,
  )
}

async function keyOfServer(stateFolder: string, reportLoss: ReportLoss): Promise<KeyObject> {
  const file = fileOf(stateFolder, 'server.key')
  const saved = await load(file, createPrivateKey)
  if (saved) return saved
  await setAsideIfPresent(file, reportLoss)
  return newKey(file)
}

async function keepOrIssue(
  file: string,
  reportLoss: ReportLoss,
  stillServes: (certificate: X509Certificate) => boolean,
  issue: (library: typeof import('./issue')) => Promise<X509Certificate>,
): Promise<X509Certificate> {
  const saved = await load(file, readCertificate)
  if (saved && stillServes(saved)) return saved
  const issued = await issue(await import('./issue.js'))
  if (!saved) await setAsideIfPresent(file, reportLoss)
  await writePrivateFile(file, issued.toString())
  return issued
}

/** A start in the future means that the clock was wrong, as it can be on a machine without a battery. */
function lasts(certificate: X509Certificate, forMs: number): boolean {
  return startOf(certificate) <= Date.now() && expiryOf(certificate) > Date.now() + forMs
}

function covers(certificate: X509Certificate, name: string): boolean {
  return (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name)) !== undefined
}

/** Creates or renews what is due. The keys stay the same, so clients that trust or pin them carry on. */
export async function generatedCertificate(
  stateFolder: string,
  names: string[],
  reportLoss: ReportLoss = () => undefined,
): Promise<ServerIdentity> {
  const authorityKey = await keyOfAuthority(stateFolder)
  const authority = await keepOrIssue(
    authorityFile(stateFolder),
    reportLoss,
    (saved) =>
      saved.checkPrivateKey(authorityKey) &&
      saved.verify(saved.publicKey) &&
      lasts(saved, RENEW_AUTHORITY_MS),
    ({ issueAuthority }) => issueAuthority(authorityKey),
  )
  const key = await keyOfServer(stateFolder, reportLoss)
  const certificate = await keepOrIssue(
    fileOf(stateFolder, 'server.crt'),
    reportLoss,
    (saved) =>
      saved.checkPrivateKey(key) &&
      saved.verify(authority.publicKey) &&
      lasts(saved, RENEW_SERVER_MS) &&
      names.every((name) => covers(saved, name)),
    ({ issueServer }) => issueServer(key, names, authorityKey),
  )
  return { certificate, chain: [], key }
}
