// What to say to each package manager of Linux and macOS.
import { attempt, failure, type CommandLine, type ProgramResult } from '../../programs'
import { releasesAmong } from '../../versions'
import type { Inquiry } from './source'

const OFFER_TIMEOUT_MS = 60_000

/** A question for the lists that are already on the machine. Each match of `version` is one on offer. */
interface Offer {
  command: CommandLine
  version: RegExp
  /** Whether a failure only says that the lists have no such package. */
  foundNothing?: (outcome: ProgramResult) => boolean
}

export interface PackageManager {
  program: string
  platforms: NodeJS.Platform[]
  needsRoot: boolean
  byHand: string
  /** The arguments for each step. `download` fetches what `upgrade` will need. */
  refresh?: string[]
  install: string[]
  download?: string[]
  upgrade: string[]
  offer: Offer
  variables?: Record<string, string>
  /** Its package starts a service, which takes port 1883. */
  startsService?: boolean
}

export async function offeredBy({ machine, signal }: Inquiry, offer: Offer): Promise<string | undefined> {
  const outcome = await attempt(machine, offer.command, { signal, timeoutMs: OFFER_TIMEOUT_MS })
  if (outcome.status !== 0 && !offer.foundNothing?.(outcome)) throw failure(offer.command[0], outcome)
  return releasesAmong([...outcome.stdout.matchAll(offer.version)].map(([, version = '']) => version))[0]
}

const LINUX: Pick<PackageManager, 'platforms' | 'needsRoot'> = { platforms: ['linux'], needsRoot: true }

const APT_INSTALL = [
  ...['install', '--yes', '--no-install-recommends', '--no-remove'],
  ...['-o', 'DPkg::Lock::Timeout=300', '-o', 'Dpkg::Options::=--force-confold', 'mosquitto'],
]

export const APT: PackageManager = {
  ...LINUX,
  program: 'apt-get',
  byHand: 'sudo apt-get update && sudo apt-get install mosquitto && sudo systemctl disable --now mosquitto',
  refresh: ['update'],
  install: APT_INSTALL,
  download: [...APT_INSTALL, '--download-only'],
  upgrade: APT_INSTALL,
  // With empty lists, the "candidate" is merely what is installed, so a line that names a source must follow.
  offer: {
    command: ['apt-cache', 'policy', 'mosquitto'],
    version: /Candidate: (?:\d+:)?(\d+\.\d+\.\d+)(?=[^]* Packages$)/gm,
  },
  // Ubuntu's needrestart might otherwise restart Node-RED itself.
  variables: { DEBIAN_FRONTEND: 'noninteractive', NEEDRESTART_SUSPEND: '1' },
  startsService: true,
}

export const APK: PackageManager = {
  ...LINUX,
  program: 'apk',
  byHand: 'apk add mosquitto (as root)',
  refresh: ['update'],
  install: ['add', 'mosquitto'],
  upgrade: ['add', '--upgrade', 'mosquitto'],
  offer: {
    command: ['apk', 'search', '--exact', 'mosquitto'],
    version: /^mosquitto-(\d+\.\d+\.\d+)-r/gm,
    // apk 3 exits with the number of names that it did not find, and a Docker image comes without lists.
    foundNothing: ({ status, stderr }) => status === 1 && !/^ERROR/m.test(stderr),
  },
}

function redHat(program: string): PackageManager {
  return {
    ...LINUX,
    program,
    byHand: `sudo ${program} install mosquitto (on RHEL and its relatives, enable EPEL first)`,
    refresh: ['-y', 'makecache'],
    install: ['-y', 'install', 'mosquitto'],
    download: ['-y', 'upgrade', '--downloadonly', 'mosquitto'],
    upgrade: ['-y', 'upgrade', 'mosquitto'],
    offer: {
      command: [program, '--cacheonly', 'list', 'mosquitto'],
      version: /^mosquitto\.\w+\s+(?:\d+:)?(\d+\.\d+\.\d+)/gm,
    },
  }
}

const VERSION_LINE = /^Version\s*: (?:\d+:)?(\d+\.\d+\.\d+)/gm

const ZYPPER: PackageManager = {
  ...LINUX,
  program: 'zypper',
  byHand: 'sudo zypper install mosquitto',
  refresh: ['--non-interactive', 'refresh'],
  install: ['--non-interactive', 'install', 'mosquitto'],
  download: ['--non-interactive', 'update', '--download-only', 'mosquitto'],
  upgrade: ['--non-interactive', 'update', 'mosquitto'],
  offer: {
    command: ['zypper', '--non-interactive', '--no-refresh', 'info', 'mosquitto'],
    version: VERSION_LINE,
  },
}

// No refresh: on Arch, new lists without an upgrade of the whole system can break it.
const PACMAN: PackageManager = {
  ...LINUX,
  program: 'pacman',
  byHand: 'sudo pacman -Syu mosquitto',
  install: ['-S', '--noconfirm', 'mosquitto'],
  download: ['-Sw', '--noconfirm', 'mosquitto'],
  upgrade: ['-S', '--noconfirm', 'mosquitto'],
  offer: { command: ['pacman', '-Si', 'mosquitto'], version: VERSION_LINE },
}

const HOMEBREW: PackageManager = {
  program: 'brew',
  platforms: ['darwin', 'linux'],
  needsRoot: false,
  byHand: 'brew install mosquitto',
  refresh: ['update'],
  install: ['install', 'mosquitto'],
  download: ['fetch', '--deps', 'mosquitto'],
  upgrade: ['upgrade', 'mosquitto'],
  offer: { command: ['brew', 'info', '--json=v2', 'mosquitto'], version: /"stable":\s*"(\d+\.\d+\.\d+)"/g },
  variables: { NONINTERACTIVE: '1' },
}

export const PACKAGE_MANAGERS = [APT, redHat('dnf'), redHat('yum'), ZYPPER, PACMAN, APK, HOMEBREW]
