import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import path from 'node:path'
import { DEBIAN_PACKAGES, packageRoot, type DebianPackage } from './debian-packages'
import { DOWNLOADS } from './downloads'
import { findChromium, findProgram } from './programs'
import { unpackPackages } from './unpack-package'

interface PackageManager {
  install: [program: string, ...args: string[]]
  /** Its package for each of Debian's, where the names differ. */
  names: Partial<Record<DebianPackage, string>>
  needsRoot: boolean
}

const CHROMIUM = { 'chromium-headless-shell': 'chromium' }
const CLIENTS_INCLUDED = { ...CHROMIUM, 'mosquitto-clients': 'mosquitto' }
// Unlike apt, none of these starts a service when it installs one.
const OTHER_MANAGERS: PackageManager[] = [
  { install: ['apk', 'add'], names: CHROMIUM, needsRoot: true },
  { install: ['dnf', 'install', '-y'], names: CLIENTS_INCLUDED, needsRoot: true },
  { install: ['brew', 'install'], names: CLIENTS_INCLUDED, needsRoot: false },
]

const isLibrary = (name: DebianPackage): boolean => DEBIAN_PACKAGES[name].length === 0

function isMissing(name: DebianPackage): boolean {
  if (isLibrary(name)) return !existsSync(packageRoot(name))
  if (name === 'chromium-headless-shell') return findChromium() === undefined
  return DEBIAN_PACKAGES[name].some((program) => findProgram(path.basename(program)) === undefined)
}

function installWithOtherManager(packages: DebianPackage[]): void {
  const manager = OTHER_MANAGERS.find(({ install: [program] }) => findProgram(program))
  if (!manager) return
  // `sudo -n` fails at once where it would have asked for a password.
  const sudo = manager.needsRoot && process.getuid?.() !== 0 ? ['sudo', '-n'] : []
  // One at a time, so that a package that this system lacks does not keep out the others.
  for (const name of new Set(packages.map((debianName) => manager.names[debianName] ?? debianName))) {
    console.log(`Installing ${name} with ${manager.install[0]}`)
    spawnSync('env', [...sudo, ...manager.install, name], { stdio: ['ignore', 'inherit', 'inherit'] })
  }
}

/** Fetches those of these packages that are missing, as far as it can. Returns the ones still missing. */
export async function providePackages(packages: DebianPackage[]): Promise<DebianPackage[]> {
  const missing = packages.filter(isMissing)
  if (missing.length === 0) return []
  if (findProgram('apt-get')) {
    console.log(`Unpacking ${missing.join(', ')} in ${DOWNLOADS}`)
    // A root that is there lacks a program that has since been added to its list.
    for (const name of missing) await rm(packageRoot(name), { recursive: true, force: true })
    await unpackPackages(missing)
  } else {
    installWithOtherManager(missing.filter((name) => !isLibrary(name)))
  }
  return missing.filter(isMissing)
}
