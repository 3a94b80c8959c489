// A private copy on Debian, Ubuntu and Raspberry Pi OS. apt checks each download against its signed lists.
import { mkdir, readdir, writeFile } from 'node:fs/promises'
import path from 'node:path'
import { findProgram } from '../../machine'
import { attempt, failure, run, type ProgramResult } from '../../programs'
import { bundle } from './bundle'
import { APT, offeredBy } from './package-managers'
import type { PrivateSource, Work } from './source'

// The system's hooks and extra indexes serve its own lists, and some of the hooks fail without root.
const OVERRIDES = `
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear Acquire::IndexTargets::deb::DEP-11;
#clear Acquire::IndexTargets::deb::Contents-deb;
#clear Acquire::IndexTargets::deb::CNF;
Acquire::Languages "none";
Debug::NoLocking "true";
`
const DOWNLOAD = [
  'install',
  '--yes',
  '--download-only',
  '--reinstall',
  '--no-install-recommends',
  'mosquitto',
]

/**
 * The system's lists may be empty or stale, and only root can refresh them, so apt gets lists of its own, from
 * the system's sources. Returns the options that make it use them.
 */
async function ownLists(work: Work): Promise<{ options: string[]; trouble: string }> {
  const { machine, scratch, signal } = work
  const inScratch = (name: string): string => path.join(scratch, name)
  for (const name of ['lists', 'cache/archives'])
    await mkdir(inScratch(`${name}/partial`), { recursive: true })
  await writeFile(inScratch('apt.conf'), OVERRIDES)
  const options = [
    ...['-c', inScratch('apt.conf')],
    ...['-o', `Dir::State::Lists=${inScratch('lists')}`],
    ...['-o', `Dir::State::extended_states=${inScratch('extended_states')}`],
    ...['-o', `Dir::Cache=${inScratch('cache')}`],
    ...['-o', `Dir::Cache::Archives=${inScratch('cache/archives')}`],
    ...['-o', `Dir::Log=${scratch}`],
  ]
  work.progress('Reading the package lists')
  // One broken source is no reason to give up, so a fault here matters only if the download then fails.
  const { stderr } = await attempt(machine, ['apt-get', ...options, 'update'], { signal })
  return { options, trouble: /^(E: |W: Failed to fetch).*/m.exec(stderr)?.[0] ?? '' }
}

export const debian: PrivateSource = {
  name: 'a private copy from apt',
  suits: async (machine) => machine.platform === 'linux' && !!(await findProgram(machine, 'apt-get')),
  offered: (inquiry) => offeredBy(inquiry, APT.offer),

  async offeredAfresh(work) {
    const { options } = await ownLists(work)
    return offeredBy(work, { ...APT.offer, command: [...APT.offer.command, ...options] })
  },

  async fetch(work, copy) {
    const { machine, scratch, signal } = work
    const { options, trouble } = await ownLists(work)
    work.progress('Downloading Mosquitto')
    const download = (...more: string[]): Promise<ProgramResult> =>
      attempt(machine, ['apt-get', ...options, ...more, ...DOWNLOAD], { signal })
    let outcome = await download()
    // apt refuses while any package of the system is broken. Told of none, it fetches every library instead.
    if (outcome.stderr.includes('Unmet dependencies'))
      outcome = await download('-o', 'Dir::State::status=/dev/null')
    if (outcome.status !== 0)
      throw failure('apt-get', { ...outcome, stderr: `${trouble}\n${outcome.stderr}` })

    const [archives, unpacked] = [path.join(scratch, 'cache/archives'), path.join(scratch, 'unpacked')]
    const names = await readdir(archives)
    // Where the system has Mosquitto and no source does, apt succeeds without a download.
    if (!names.some((name) => name.startsWith('mosquitto_'))) {
      throw new Error(`apt found no source to download Mosquitto from. ${trouble}`.trim())
    }

    work.progress('Unpacking Mosquitto')
    for (const name of names) {
      if (!name.endsWith('.deb') || name.startsWith('libc6_')) continue
      await run(machine, ['dpkg-deb', '--extract', path.join(archives, name), unpacked], { signal })
    }
    await bundle(work, unpacked, copy)
  },
}
