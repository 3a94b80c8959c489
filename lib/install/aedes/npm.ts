// npm itself does the fetching, so that the user's registry, proxy and certificate settings hold.
import { rm, writeFile } from 'node:fs/promises'
import path from 'node:path'
import { readIfPresent } from '../../storage/private-file'
import { findProgram, type Machine } from '../machine'
import { attempt, lastWords, type CommandLine, type RunOptions } from '../programs'
import { releasesAmong } from '../versions'

const VIEW_TIMEOUT_MS = 60_000

async function npm(machine: Machine, args: string[], options: RunOptions): Promise<string> {
  // A service's PATH may lack the folder of the Node.js that runs it, which is where npm usually is.
  const PATH = [machine.environment.PATH, path.dirname(process.execPath)].join(path.delimiter)
  const windows = machine.platform === 'win32'
  const file = await findProgram({ ...machine, environment: { PATH } }, windows ? 'npm.cmd' : 'npm')
  if (file === undefined) throw new Error('npm is not installed.')
  // A .cmd file runs only through a shell.
  const start: CommandLine = windows
    ? [process.execPath, path.join(path.dirname(file), 'node_modules/npm/bin/npm-cli.js')]
    : [file]
  const outcome = await attempt(machine, [...start, ...args, '--no-update-notifier'], {
    ...options,
    name: 'npm',
    environment: windows ? {} : { PATH },
  })
  if (outcome.status === 0) return outcome.stdout
  // The rest of npm's message names a new log file each time, which would make the same failure look like news.
  const code = /^npm (?:error|ERR!) code (\S+)/m.exec(outcome.stderr)?.[1]
  throw new Error(
    `npm ${args[0] ?? ''} failed (${code ?? lastWords(outcome)}). Check the network and npm's settings.`,
  )
}

/** Newest first. It runs in the user folder, whose .npmrc also applies to the palette. */
export async function aedesReleases(
  machine: Machine,
  userDir: string,
  signal: AbortSignal,
): Promise<string[]> {
  const args = ['view', 'aedes', 'versions', '--json', '--fetch-retries=0']
  const output = await npm(machine, args, { cwd: userDir, signal, timeoutMs: VIEW_TIMEOUT_MS })
  return releasesAmong([...output.matchAll(/"([^"]+)"/g)].map(([, version = '']) => version))
}

/** npm checks each download against the registry's checksum. No script of any package runs. */
export async function installAedes(
  machine: Machine,
  { userDir, folder, version }: { userDir: string; folder: string; version: string },
  signal: AbortSignal,
): Promise<void> {
  const manifest = { private: true, dependencies: { aedes: version } }
  await writeFile(path.join(folder, 'package.json'), JSON.stringify(manifest))
  const settings = await readIfPresent(path.join(userDir, '.npmrc'))
  if (settings) await writeFile(path.join(folder, '.npmrc'), settings, { mode: 0o600 })
  const flags = [
    '--ignore-scripts',
    '--engine-strict',
    '--omit=dev',
    '--no-audit',
    '--no-fund',
    '--no-bin-links',
  ]
  await npm(machine, ['install', ...flags, '--fetch-retries=1'], { cwd: folder, signal })
  // It may hold a token.
  await rm(path.join(folder, '.npmrc'), { force: true })
}
