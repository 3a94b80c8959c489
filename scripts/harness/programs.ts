import { existsSync } from 'node:fs'
import path from 'node:path'
import { ALL_PACKAGES, LAUNCHERS, packageRoot } from './debian-packages'

/** The checkout. This file runs from dist/scripts/harness. */
export const PROJECT_ROOT = path.resolve(__dirname, '../../..')

// sbin is often missing from an ordinary user's PATH.
const EXTRA_FOLDERS = ['/usr/sbin', '/usr/local/sbin', '/opt/homebrew/sbin']
const UNPACKED_FOLDERS = ALL_PACKAGES.map((name) => path.join(packageRoot(name), LAUNCHERS))

/** The full path of the first of these programs that this machine has, installed or unpacked. */
export function findProgram(...names: string[]): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(path.delimiter), ...EXTRA_FOLDERS, ...UNPACKED_FOLDERS]
  const suffix = process.platform === 'win32' ? '.exe' : ''
  return names
    .flatMap((name) => folders.map((folder) => path.resolve(folder, name + suffix)))
    .find((file) => existsSync(file))
}

export function findChromium(): string | undefined {
  return (
    process.env.CHROMIUM_PATH ??
    findProgram('chromium-headless-shell', 'chromium', 'chromium-browser', 'google-chrome')
  )
}

/** Lets the package, here and in every process started from here, find unpacked programs as if installed. */
export function addUnpackedToPath(): void {
  const folders = new Set([...(process.env.PATH ?? '').split(path.delimiter), ...UNPACKED_FOLDERS])
  process.env.PATH = [...folders].join(path.delimiter)
}
