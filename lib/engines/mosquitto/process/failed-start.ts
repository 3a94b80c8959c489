// What to do when Mosquitto ends before it is running.
import { writeFile } from 'node:fs/promises'
import { PermanentError } from '../../../base/errors'
import { readIfPresent } from '../../../storage/private-file'
import { levelOf } from '../monitor/log-lines'
import type { Ending } from './process'

const BAD_CONFIG_EXIT_CODE = 3
const QUOTED_LINES = 6

/** Mosquitto could not load its database, although the file hangs together. */
export class UnloadableDatabase extends Error {}

const REMEDIES: [RegExp, string][] = [
  [
    /Websockets support not available/i,
    'This Mosquitto was built without WebSockets. Turn those listeners off, or use the embedded engine.',
  ],
  [
    /Unable to open config file/,
    'The file is there, so a security profile such as AppArmor probably confines this Mosquitto. Allow the ' +
      'folder in /etc/apparmor.d/local/, or set "installScope" to local for a private copy.',
  ],
  [
    /Unsupported persistent database format/,
    'The saved data comes from a newer Mosquitto, and has been left as it is. Use that version, or choose ' +
      'another "persistenceLocation".',
  ],
]
const GROUP_CRASH =
  'Mosquitto 2.1.2 crashes if the group that it runs as has no name, and its files belong to another group, as ' +
  'in some containers. Add that group to /etc/group, or use another version.'
// The same files would fail in the same way again.
const LASTING_FAULT = /Unable to (open|load|drop)|Error (found at|opening)|Invalid |inconsistent/

export interface FailedStart {
  ending: Ending
  /** The end of the log. */
  lines: string[]
  /** The user's own file, or empty. */
  configPath: string
  isRoot: boolean
}

export function explainFailedStart({ ending, lines, configPath, isRoot }: FailedStart): Error {
  const errors = lines.filter((line) => levelOf(line) === 'error')
  const said = (errors.length > 0 ? errors : lines).slice(-QUOTED_LINES).join(' ')
  const message = `Mosquitto ${ending.how} before it was ready. ${said}`.trimEnd()
  const [, remedy] = REMEDIES.find(([pattern]) => pattern.test(said)) ?? []
  if (remedy !== undefined) return new PermanentError(`${message} ${remedy}`)
  if (ending.how.endsWith('SIGSEGV')) return new Error(`${message} ${GROUP_CRASH}`)
  if (said.includes("Couldn't open database")) {
    return configPath === ''
      ? new UnloadableDatabase(message)
      : new PermanentError(`${message} Move the database that ${configPath} names aside, or restore it.`)
  }
  if (ending.code !== BAD_CONFIG_EXIT_CODE && !LASTING_FAULT.test(said)) return new Error(message)
  if (configPath === '') return new PermanentError(message)
  const asRoot =
    isRoot && /Unable to (open|load)/.test(said)
      ? ' Started as root, Mosquitto becomes the user "mosquitto" (or the one that its "user" line names), ' +
        'who must be able to read that file.'
      : ''
  return new PermanentError(`${message}${asRoot} Correct ${configPath}, then send the command "start".`)
}

/** 2.1 saves even when its start fails, and so writes an empty or partial state over the database. */
export async function sparingDatabase<Result>(
  file: string | undefined,
  start: () => Promise<Result>,
): Promise<Result> {
  // A file of the user's own may be readable only by the user that Mosquitto becomes.
  const read = async (): Promise<Buffer | undefined> =>
    file === undefined ? undefined : readIfPresent(file).catch(() => undefined)
  const before = await read()
  try {
    return await start()
  } catch (error) {
    // Written in place, so that it keeps its owner.
    if (file && before && !(await read())?.equals(before)) await writeFile(file, before, { flush: true })
    throw error
  }
}
