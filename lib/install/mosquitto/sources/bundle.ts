// Turns unpacked Linux packages into a private copy: the binary and the libraries that it loads.
import { copyFile, mkdir, readdir, symlink } from 'node:fs/promises'
import path from 'node:path'
import { PermanentError } from '../../../base/errors'
import { exists } from '../../machine'
import { attempt } from '../../programs'
import type { Work } from './source'

// These work only with the loader that they came with, which is always the system's.
const C_LIBRARY = /^(ld-|libc\.|lib(m|dl|rt|pthread|resolv|util|anl)\.so)/

async function libraryFolders(unpacked: string): Promise<string[]> {
  const folders: string[] = []
  for (const base of ['usr/lib', 'lib'].map((name) => path.join(unpacked, name))) {
    const names = await readdir(base).catch(() => [])
    folders.push(
      base,
      ...names.filter((name) => name.includes('-linux-')).map((name) => path.join(base, name)),
    )
  }
  return folders
}

/** Some packages leave the name that a library is loaded by, `libx.so.1` for `libx.so.1.2`, to ldconfig. */
async function addLoadNames(folder: string): Promise<void> {
  const names = new Set(await readdir(folder).catch(() => []))
  for (const name of [...names]) {
    const loadName = /^.+\.so\.\d+(?=\.)/.exec(name)?.[0]
    if (loadName === undefined || names.has(loadName)) continue
    names.add(loadName)
    await symlink(name, path.join(folder, loadName))
  }
}

export async function bundle({ machine, signal }: Work, unpacked: string, copy: string): Promise<void> {
  if (/[:;]/.test(copy)) {
    throw new PermanentError(
      `Libraries cannot be loaded from ${copy}, because the path has ":" or ";" in it.`,
    )
  }
  const binary = path.join(unpacked, 'usr/sbin/mosquitto')
  if (!(await exists(binary))) throw new Error('The downloaded packages hold no usr/sbin/mosquitto.')
  await copyFile(binary, path.join(copy, 'mosquitto'))
  for (const name of ['lib', 'spare']) await mkdir(path.join(copy, name))

  const folders = await libraryFolders(unpacked)
  for (const folder of folders) await addLoadNames(folder)
  // If a library is missing, the first run of the copy says so more clearly than ldd's exit code.
  const environment = { LD_LIBRARY_PATH: folders.join(':') }
  const { stdout } = await attempt(machine, ['ldd', binary], { environment, signal })
  for (const [, name = '', file = ''] of stdout.matchAll(/^\s*([^\s/]+) => (\/.+) \(0x\w+\)$/gm)) {
    if (C_LIBRARY.test(name)) continue
    // Mosquitto's own libraries must stay at the binary's version, whatever the system moves on to.
    const own = file.startsWith(unpacked) || name.startsWith('libmosquitto')
    await copyFile(file, path.join(copy, own ? 'lib' : 'spare', name))
  }
}
