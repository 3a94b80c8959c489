import * as v from 'valibot'
import type { LineFault } from '../../access/import/lines'
import { planImport, type ImportPlan } from '../../access/import/plan'
import { readNamedFile } from '../../access/named-file'
import { readRules } from '../../access/validation'
import { flag, parseFields } from '../../settings/fields'
import { resolveUserPath } from '../../storage/folders'
import type { Command, CommandArguments } from './command'
import { refuseUnknownArguments } from './users'

const FAULTS_IN_AN_ERROR = 10
const FAULTS_IN_A_REPLY = 1_000
const ARGUMENTS = ['passwordFile', 'aclFile', 'passwordText', 'aclText', 'rules', 'dryRun', 'skipBadLines']

const switches = v.object({ dryRun: flag(false), skipBadLines: flag(false) })

export interface ImportReply extends Omit<ImportPlan, 'userList'> {
  /** False for a dry run. */
  imported: boolean
  /** `faults` holds only the first thousand. */
  faultCount: number
}

/** A file's content, from its path or given directly. Undefined if it is given neither way. */
async function readSource(
  args: CommandArguments,
  kind: LineFault['file'],
  userDir: string,
): Promise<string | Buffer | undefined> {
  const [fileField, textField] = [`${kind}File`, `${kind}Text`]
  const { [fileField]: file = '', [textField]: text } = args
  if (typeof file !== 'string') throw new Error(`The argument "${fileField}" must be a path.`)
  if (file.trim() !== '') {
    if (text !== undefined) throw new Error(`Give either "${fileField}" or "${textField}", not both.`)
    return readNamedFile(fileField, resolveUserPath(userDir, file.trim()))
  }
  if (text === undefined || text === '') return undefined
  if (typeof text === 'string' || Buffer.isBuffer(text)) return text
  throw new Error(`The argument "${textField}" must be text or a Buffer.`)
}

function refusal(faults: LineFault[]): Error {
  const lines = faults
    .slice(0, FAULTS_IN_AN_ERROR)
    .map(({ file, line, message }) => `Line ${line} of the ${file === 'acl' ? 'ACL' : file} file: ${message}`)
  if (faults.length > lines.length) lines.push(`And ${faults.length - lines.length} more.`)
  const advice = 'Nothing was imported. Mend these lines, or set "skipBadLines" to import the rest.'
  return new Error([advice, ...lines].join('\n'))
}

export const importUsers: Command = {
  replyTopic: 'import-users',
  async run({ security, userDir, validSettings }, args): Promise<ImportReply> {
    refuseUnknownArguments(args, ARGUMENTS)
    const { dryRun, skipBadLines } = parseFields(switches, args, 'argument')
    const sources = {
      passwordText: await readSource(args, 'password', userDir),
      aclText: await readSource(args, 'acl', userDir),
      rules: readRules(args.rules ?? [], 'user'),
    }
    const { userList, users, faults, warnings } = planImport(await security.users.read(), sources)
    const own = validSettings?.username ?? ''
    if (users.includes(own)) warnings.push(`The node's own login takes the place of the user "${own}".`)
    // A line that is left out may be a denial, so the owner has to choose that.
    if (faults.length > 0 && !skipBadLines && !dryRun) throw refusal(faults)
    if (!dryRun) await security.users.change(() => userList)
    const faultCount = faults.length
    return { imported: !dryRun, users, faults: faults.slice(0, FAULTS_IN_A_REPLY), faultCount, warnings }
  },
}
