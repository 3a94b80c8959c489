// The authority and server certificate that a broker makes for itself when it is given none.
import { createPrivateKey, generateKeyPair, X509Certificate, type KeyObject } from 'node:crypto'
import { existsSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { isIP } from 'node:net'
import path from 'node:path'
import { promisify } from 'node:util'
import { readIfPresent, setAside, writePrivateFile } from '../../storage/private-file'
import type { ServerIdentity } from './own-certificate'
import { DAY_MS, expiryOf, startOf, type Period } from './validity'

const RSA_BITS = 2048
// For clients whose clock is behind, or set to local time.
const BACKDATED_MS = 2 * DAY_MS

interface Lifetime {
  lastsMs: number
  renewBeforeMs: number
}

// Apple's systems refuse a server certificate that lasts much longer.
const SERVER: Lifetime = { lastsMs: 397 * DAY_MS, renewBeforeMs: 30 * DAY_MS }
// Devices must be given a new copy when theirs ends, so it should outlast them, also if they are set up late.
const AUTHORITY: Lifetime = { lastsMs: 20 * 365 * DAY_MS, renewBeforeMs: 5 * 365 * DAY_MS }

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
  // RSA, because older ESP8266 firmware offers no other kind. It takes a small board many seconds to make.
  const { privateKey } = await promisify(generateKeyPair)('rsa', { modulusLength: RSA_BITS })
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

/**
 * A board without a clock starts in the past, while its devices may know the real time. So a new certificate
 * starts by the clock, and lasts at least as long as the one before it, or as one made when this package was
 * installed.
 */
async function periodFor({ lastsMs }: Lifetime, before: X509Certificate | undefined): Promise<Period> {
  const now = Date.now()
  const { mtimeMs: installedAt } = await stat(__filename)
  return {
    startsAt: Math.max(0, now - BACKDATED_MS),
    expiresAt: Math.max(Math.max(now, installedAt) - BACKDATED_MS + lastsMs, before ? expiryOf(before) : 0),
  }
}

/** One that was stretched for a clock in the past is due once the clock has caught up. */
function isDue(certificate: X509Certificate, { lastsMs, renewBeforeMs }: Lifetime): boolean {
  const leftMs = expiryOf(certificate) - Date.now()
  const isStretched = expiryOf(certificate) - startOf(certificate) > lastsMs
  return startOf(certificate) > Date.now() || leftMs <= (isStretched ? lastsMs - BACKDATED_MS : renewBeforeMs)
}

async function keepOrIssue(
  file: string,
  reportLoss: ReportLoss,
  lifetime: Lifetime,
  fits: (certificate: X509Certificate) => boolean,
  issue: (library: typeof import('./issue'), period: Period) => Promise<X509Certificate>,
): Promise<X509Certificate> {
  const saved = await load(file, readCertificate)
  if (saved && fits(saved) && !isDue(saved, lifetime)) return saved
  const issued = await issue(await import('./issue.js'), await periodFor(lifetime, saved))
  if (!saved) await setAsideIfPresent(file, reportLoss)
  await writePrivateFile(file, issued.toString())
  return issued
}

function covers(certificate: X509Certificate, name: string): boolean {
  return certificate.checkHost(name) !== undefined && (!isIP(name) || certificate.checkIP(name) !== undefined)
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
    AUTHORITY,
    (saved) => saved.checkPrivateKey(authorityKey) && saved.verify(saved.publicKey),
    ({ issueAuthority }, period) => issueAuthority(authorityKey, period),
  )
  const key = await keyOfServer(stateFolder, reportLoss)
  const certificate = await keepOrIssue(
    fileOf(stateFolder, 'server.crt'),
    reportLoss,
    SERVER,
    (saved) =>
      saved.checkPrivateKey(key) &&
      saved.verify(authority.publicKey) &&
      names.every((name) => covers(saved, name)),
    ({ issueServer }, period) => issueServer(key, period, names, authorityKey),
  )
  return { certificate, chain: [], key }
}
