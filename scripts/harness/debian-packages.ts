import { homedir } from 'node:os'
import path from 'node:path'

/**
 * The Debian packages that tests and benchmarks use, each with the paths of its programs that they run. One with
 * programs is unpacked only if the machine lacks any of them. One with none, a library, is always unpacked.
 */
export const DEBIAN_PACKAGES = {
  mosquitto: ['usr/sbin/mosquitto', 'usr/bin/mosquitto_passwd'],
  'mosquitto-clients': ['usr/bin/mosquitto_pub', 'usr/bin/mosquitto_sub'],
  'chromium-headless-shell': ['usr/lib/chromium/chromium-headless-shell'],
  openssl: ['usr/bin/openssl'],
  procps: ['bin/ps'],
  'rabbitmq-server': [],
} satisfies Record<string, string[]>

export type DebianPackage = keyof typeof DEBIAN_PACKAGES

export const ALL_PACKAGES = Object.keys(DEBIAN_PACKAGES) as DebianPackage[]

// Root's home is closed to others, and tests that run as root start some programs as an ordinary user.
const CACHE =
  process.getuid?.() === 0 ? '/var/cache' : (process.env.XDG_CACHE_HOME ?? path.join(homedir(), '.cache'))

/** What is costly to fetch. It is the user's and not the checkout's, so that all checkouts share it. */
export const DOWNLOADS = path.join(CACHE, 'node-red-contrib-mqtt-manager')

/** Stands for `/` to an unpacked package, and to those of its dependencies that the system lacks. */
export const packageRoot = (name: DebianPackage): string => path.join(DOWNLOADS, 'debian', name)

/** In a package's root, the folder of scripts that run its programs with its libraries. */
export const LAUNCHERS = 'launchers'
