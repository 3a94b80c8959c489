// Unpacking needs no root, and runs none of a package's scripts, which would start its service.
import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, readdir, rm, writeFile } from 'node:fs/promises'
import { userInfo } from 'node:os'
import path from 'node:path'
import { promisify } from 'node:util'
import { DEBIAN_PACKAGES, LAUNCHERS, packageRoot, type DebianPackage } from './debian-packages'
import { DOWNLOADS, fillFolder } from './downloads'

const run = promisify(execFile)

export const quoted = (word: string): string => `'${word.replaceAll("'", `'\\''`)}'`

/** An apt-get that keeps its lists and archives in this folder, and leaves the system's alone. */
async function privateApt(folder: string): Promise<(...args: string[]) => Promise<unknown>> {
  const config = path.join(folder, 'apt.conf')
  const lines = [
    `Dir::State::Lists "${folder}/lists";`,
    `Dir::Cache "${folder}";`,
    `APT::Sandbox::User "${userInfo().username}";`,
    'Debug::NoLocking "true";',
    '#clear APT::Update::Post-Invoke;',
    '#clear APT::Update::Post-Invoke-Success;',
  ]
  await mkdir(path.join(folder, 'lists/partial'), { recursive: true })
  await writeFile(config, `${lines.join('\n')}\n`)
  return (...args) => run('apt-get', ['-c', config, '-qq', ...args])
}

/** `tree` is where the package lies now. The scripts name the place that it is about to be moved to. */
async function writeLaunchers(name: DebianPackage, tree: string): Promise<void> {
  const root = packageRoot(name)
  const libraries = (await readdir(tree, { recursive: true }))
    .filter((entry) => /^(usr\/)?lib(\/[^/]+-linux-[^/]+(\/pulseaudio)?)?$/.test(entry))
    .map((entry) => path.join(root, entry))
  await mkdir(path.join(tree, LAUNCHERS))
  for (const program of DEBIAN_PACKAGES[name]) {
    // Newer releases have moved /bin into /usr.
    const file = [program, `usr/${program}`].find((place) => existsSync(path.join(tree, place)))
    if (file === undefined) throw new Error(`The package has no ${program}.`)
    const script = `#!/bin/sh\nLD_LIBRARY_PATH=${quoted(libraries.join(':'))} exec ${quoted(path.join(root, file))} "$@"\n`
    await writeFile(path.join(tree, LAUNCHERS, path.basename(program)), script, { mode: 0o755 })
  }
}

/** Fetches each package from the machine's own apt sources, and unpacks it in its `packageRoot`. */
export async function unpackPackages(names: DebianPackage[]): Promise<void> {
  await mkdir(DOWNLOADS, { recursive: true })
  const folder = await mkdtemp(path.join(DOWNLOADS, 'unpacking-'))
  const report = (what: string) => (error: unknown) => console.warn(`Could not ${what}. ${String(error)}`)
  try {
    const apt = await privateApt(folder)
    const unpack = async (name: DebianPackage, tree: string): Promise<void> => {
      const archives = path.join(folder, 'archives', name)
      await mkdir(path.join(archives, 'partial'), { recursive: true })
      const options = ['--download-only', '--reinstall', '--no-install-recommends', '--yes']
      await apt('install', ...options, '-o', `Dir::Cache::Archives=${archives}`, name)
      for (const file of (await readdir(archives)).filter((entry) => entry.endsWith('.deb'))) {
        await run('dpkg-deb', ['--extract', path.join(archives, file), tree])
      }
      await writeLaunchers(name, tree)
    }
    // One source that fails need not be the one that has the packages.
    await apt('update').catch(report('fetch every package list'))
    for (const name of names) {
      await fillFolder(packageRoot(name), (tree) => unpack(name, tree)).catch(report(`unpack ${name}`))
    }
  } finally {
    await rm(folder, { recursive: true, force: true })
  }
}
