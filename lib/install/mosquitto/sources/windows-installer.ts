// The official Windows installer. Its download page lists no checksum, so winget's manifest supplies one.
import { createHash } from 'node:crypto'
import { writeFile } from 'node:fs/promises'
import path from 'node:path'
import { PermanentError } from '../../../base/errors'
import { decodeSavedText } from '../../../storage/saved-text'
import { addressFrom, download } from '../../download'
import type { Machine } from '../../machine'
import type { Inquiry, Work } from './source'

const DOWNLOADS = 'https://mosquitto.org/files/binary'
const MANIFESTS =
  'https://raw.githubusercontent.com/microsoft/winget-pkgs/master/manifests/e/EclipseFoundation/Mosquitto'
const MANIFEST_LIMITS = { maxBytes: 256 * 1024, timeoutMs: 15_000 }
const INSTALLER_LIMITS = { maxBytes: 128 * 1024 * 1024, timeoutMs: 15 * 60_000 }
// A tag can come before its installer, and some releases never get a manifest.
const RELEASES_TRIED = 5

interface Installer {
  /** Without the letter that the name of a rebuilt installer has. */
  version: string
  url: string
  sha256: string
}

export function pinnedVersion({ environment }: Machine): string | undefined {
  const version = environment.MOSQUITTO_WIN_VERSION?.trim().toLowerCase().replace(/^v/, '')
  if (!version) return undefined
  if (/^\d+\.\d+\.\d+[a-z]?$/.test(version)) return version
  throw new PermanentError('The variable MOSQUITTO_WIN_VERSION must be a version such as 2.0.22, or empty.')
}

async function published({ machine, signal }: Inquiry, version: string): Promise<Installer | undefined> {
  const under = (variable: string, usual: string, rest: string): string =>
    `${addressFrom(machine.environment, variable, usual).replace(/\/$/, '')}/${rest}`
  const manifest = `${version}/EclipseFoundation.Mosquitto.installer.yaml`
  const manifestUrl = under('MQTT_MANAGER_WINDOWS_MANIFESTS', MANIFESTS, manifest)
  const { status, body } = await download(manifestUrl, { signal, ...MANIFEST_LIMITS })
  if (status === 404) return undefined
  if (status !== 200) throw new Error(`${manifestUrl} answered with status ${status}.`)

  // There is no build for ARM, where Windows runs the x64 one.
  const [folder, arch] = machine.arch === 'ia32' ? ['win32', 'x86'] : ['win64', 'x64']
  const name = `mosquitto-${version}-install-windows-${arch}.exe`
  const entry = decodeSavedText(body)
    .split(/^ {0,2}- /m)
    .find((text) => text.includes(`/${name}`))
  const sha256 = /InstallerSha256:\s*["']?([\da-f]{64})\b/i.exec(entry ?? '')?.[1]?.toLowerCase()
  if (sha256 === undefined) return undefined
  const url = under('MQTT_MANAGER_WINDOWS_DOWNLOADS', DOWNLOADS, `${folder}/${name}`)
  return { version: version.replace(/[a-z]$/, ''), url, sha256 }
}

/** The pinned installer, or else the newest that has a published checksum. */
export async function chooseInstaller(inquiry: Inquiry): Promise<Installer> {
  const pinned = pinnedVersion(inquiry.machine)
  const { versions, problem } = pinned ? { versions: [pinned] } : await inquiry.feed.read(inquiry.signal)
  const tried = versions.slice(0, RELEASES_TRIED)
  for (const version of tried) {
    const installer = await published(inquiry, version)
    if (installer) return installer
  }
  const reason = problem ?? `No checksum is published for Mosquitto ${tried.join(', ')}.`
  throw new Error(`${reason} The variable MOSQUITTO_WIN_VERSION can name a version to download.`)
}

/** The file exists only once its checksum has been found right. */
export async function fetchInstaller(work: Work): Promise<{ version: string; file: string }> {
  const { version, url, sha256 } = await chooseInstaller(work)
  work.progress(`Downloading Mosquitto ${version}`)
  const { status, body } = await download(url, { signal: work.signal, ...INSTALLER_LIMITS })
  if (status !== 200) throw new Error(`${url} answered with status ${status}.`)
  if (createHash('sha256').update(body).digest('hex') !== sha256) {
    throw new Error(`${url} does not match its published checksum, so it was not used.`)
  }
  const file = path.join(work.scratch, 'mosquitto-installer.exe')
  await writeFile(file, body)
  return { version, file }
}
