// The user's own mosquitto.conf. Mosquitto is given a tidied copy with the same line numbers, because it
// rejects a BOM, UTF-16, tabs and indented comments, and because the host has to read its log.
import { mkdir, readdir, readFile, rm, stat } from 'node:fs/promises'
import path from 'node:path'
import { codeOf, messageOf, PermanentError } from '../../../base/errors'
import { writePrivateFile } from '../../../storage/private-file'
import { decodeSavedText } from '../../../storage/saved-text'
import { restOfLine } from './config-text'
import type { Platform } from '../process/platform'
import { loggingOptions } from './setup'

const MAX_FILE_BYTES = 4 * 1024 * 1024

/** The second is an old name that Mosquitto still takes. */
export const PERSISTENCE_SWITCHES = ['persistence', 'retained_persistence']

export interface Option {
  name: string
  /** The rest of the line, which is how Mosquitto reads a path or other text. */
  value: string
  /** The file that it stands in. */
  file?: string
}

/** Gives the line that stands for an option in the copy. */
export type Edit = (option: Option) => string | Promise<string>

export const lineOf = ({ name, value }: Option): string => `${name} ${value}`.trim()

/** Mosquitto splits at spaces only. Of a switch, number or keyword it reads the first word and ignores the rest. */
export const wordsOf = (value = ''): string[] => value.split(' ').filter(Boolean)

export function isOn(value: string | undefined): boolean {
  const [word] = wordsOf(value)
  return word === 'true' || word === '1'
}

export interface ConfigCopy {
  file: string
  /** Of the main file and the included ones, in the order in which Mosquitto reads them. */
  options: Option[]
  /** The user's files, by the path of their copy as Mosquitto is given it. */
  originals: Map<string, string>
}

/** One entry for each line. Blank lines and comments have no name. */
export function parseConfig(bytes: Buffer): Option[] {
  return decodeSavedText(bytes)
    .split('\n')
    .map((line) => {
      const [, name = '', value = ''] = /^([^#\s]\S*)\s*(.*)$/s.exec(line.trim()) ?? []
      return { name: name.toLowerCase(), value: value.replaceAll('\t', ' ') }
    })
}

async function readConfig(file: string): Promise<Option[]> {
  const details = await stat(file)
  if (!details.isFile()) throw new Error(`${file} is not a file`)
  if (details.size > MAX_FILE_BYTES) throw new Error(`${file} is larger than ${MAX_FILE_BYTES} bytes`)
  return parseConfig(await readFile(file))
}

/** A second copy of each line would count each client twice, and Mosquitto takes only one log file. */
function isReplaced({ name, value }: Option, logFile: string | undefined): boolean {
  if (name !== 'log_dest') return name === 'connection_messages'
  return /^(stdout|stderr)\b/.test(value) || (logFile !== undefined && value.startsWith('file'))
}

/** Case counts only between names that are otherwise equal, as in Mosquitto. */
function byIncludeOrder(a: string, b: string): number {
  const [first, second] = a.toLowerCase() === b.toLowerCase() ? [a, b] : [a.toLowerCase(), b.toLowerCase()]
  return first < second ? -1 : 1
}

export interface Changes {
  edit: Edit
  lastLines: string[]
}

class Copier {
  readonly options: Option[] = []
  readonly originals = new Map<string, string>()
  private readonly workingFolder: string
  private readonly logFile: string | undefined

  constructor(
    private readonly configPath: string,
    private readonly folder: string,
    private readonly platform: Platform,
    private readonly changes: Changes,
  ) {
    this.workingFolder = path.dirname(configPath)
    this.logFile = platform.logFile && this.spell(path.join(folder, '..', platform.logFile))
  }

  async copy(original: string, copy: string): Promise<void> {
    const isMain = original === this.configPath && this.originals.size === 0
    this.originals.set(this.spell(copy), original)
    const lines: string[] = []
    for (const option of await readConfig(original)) {
      this.options.push({ ...option, file: original })
      // Mosquitto follows `include_dir` only from the main file.
      const includes = isMain && option.name === 'include_dir' && option.value !== ''
      const value = includes ? await this.copyFolder(option.value, lines.length + 1) : option.value
      lines.push(isReplaced(option, this.logFile) ? '' : await this.changes.edit({ ...option, value }))
    }
    if (isMain) {
      lines.push(...loggingOptions(this.logFile))
      if (!this.options.some(({ name }) => name === 'sys_interval')) lines.push('sys_interval 1')
      lines.push(...this.changes.lastLines)
    }
    await writePrivateFile(copy, `${lines.join('\n')}\n`)
  }

  private async copyFolder(included: string, lineNumber: number): Promise<string> {
    const source = path.resolve(this.workingFolder, included)
    const target = path.join(this.folder, `line-${lineNumber}`)
    await mkdir(target, { recursive: true, mode: 0o700 })
    const names = (await readdir(source)).filter((name) => /.\.conf$/.test(name)).sort(byIncludeOrder)
    for (const name of names) await this.copy(path.join(source, name), path.join(target, name))
    return this.spell(target)
  }

  private spell(file: string): string {
    return restOfLine(this.platform.spellPath(file, this.workingFolder), "The path of Node-RED's user folder")
  }
}

export async function copyConfig(
  configPath: string,
  folder: string,
  platform: Platform,
  changes: Changes = { edit: lineOf, lastLines: [] },
): Promise<ConfigCopy> {
  const file = path.join(folder, 'mosquitto.conf')
  const copier = new Copier(configPath, folder, platform, changes)
  await rm(folder, { recursive: true, force: true })
  try {
    await copier.copy(configPath, file)
  } catch (cause) {
    const why =
      codeOf(cause) === 'ENOENT' ? `there is no ${(cause as { path: string }).path}` : messageOf(cause)
    const remedy = 'Correct the setting "configPath" or that file, or clear the setting.'
    throw new PermanentError(`Cannot use the config ${configPath}: ${why}. ${remedy}`, { cause })
  }
  return { file, options: copier.options, originals: copier.originals }
}
