import { stat } from 'node:fs/promises'
import path from 'node:path'
import * as v from 'valibot'
import { line, parseFields } from '../../settings/fields'
import { fileNameFor, packageFolder, resolveUserPath } from '../../storage/folders'
import { timeForName } from '../../storage/private-file'
import { backUp, restore } from '../data/backups'
import type { Supervisor } from '../supervisor'
import type { Command, CommandArguments } from './command'
import { refuseUnknownArguments } from './users'

const ARCHIVE_NAME = /\.(tar\.gz|tgz)$/i

function typedFile(args: CommandArguments): string {
  refuseUnknownArguments(args, ['file'])
  return parseFields(v.object({ file: line() }), args, 'argument').file
}

/** The ending keeps a slip of the hand from writing over some other file. */
async function targetOf({ id, userDir }: Supervisor, typed: string): Promise<string> {
  const place = typed === '' ? packageFolder(userDir, 'backups') : resolveUserPath(userDir, typed)
  const isFolder =
    typed === '' || /[\\/]$/.test(typed) || (await stat(place).catch(() => undefined))?.isDirectory()
  if (isFolder) return path.join(place, `${fileNameFor(id)}-${timeForName()}.tar.gz`)
  if (ARCHIVE_NAME.test(place)) return place
  throw new Error('The argument "file" must end in .tar.gz, or name a folder.')
}

export const backupCommands: Record<string, Command> = {
  backup: {
    replyTopic: 'backup',
    run: async (broker, args) => backUp(broker, await targetOf(broker, typedFile(args))),
  },
  restore: {
    replyTopic: 'restore',
    async run(broker, args) {
      const typed = typedFile(args)
      if (typed === '') throw new Error('The argument "file" is missing. Give the path of a backup.')
      const file = resolveUserPath(broker.userDir, typed)
      return { file, ...(await restore(broker, file)) }
    },
  },
}
