import path from 'node:path'
import { codeOf, messageOf, PermanentError } from '../base/errors'
import { readIfPresent, writePrivateFile } from '../storage/private-file'
import { decodeSavedText } from '../storage/saved-text'
import { hashFault } from './passwords'
import type { Account } from './policy'
import { NO_USERS, type UserList } from './user-list'
import { pskFault, readRules, usernameFault } from './validation'

const FORMAT_VERSION = 1
const MAX_ACCOUNTS = 50_000

type SavedFields = Record<string, unknown>

function parseObject(bytes: Buffer): SavedFields {
  try {
    return { ...(JSON.parse(decodeSavedText(bytes)) as SavedFields) }
  } catch {
    // The parser's own error quotes the text, which holds hashes and keys.
    throw new Error('It is not valid JSON.')
  }
}

function checked(value: unknown, what: string, faultOf: (text: string) => string | undefined): string {
  const fault = typeof value === 'string' ? faultOf(value) : 'is not text'
  if (fault) throw new Error(`${what} ${fault}.`)
  return value as string
}

function readAccount(saved: unknown): Account {
  const { username, passwordHash, psk, rules } = { ...(saved as SavedFields) }
  return {
    username: checked(username, 'A user name', usernameFault),
    rules: readRules(rules, 'user'),
    ...(passwordHash !== undefined && { passwordHash: checked(passwordHash, 'A hash', hashFault) }),
    ...(psk !== undefined && { psk: checked(psk, 'A pre-shared key', pskFault) }),
  }
}

function readRoster({ version, accounts: saved, anonymousRules }: SavedFields): UserList {
  if (version !== FORMAT_VERSION || !Array.isArray(saved)) throw new Error('It is not a list of users.')
  const accounts = saved.map(readAccount)
  if (new Set(accounts.map(({ username }) => username)).size < accounts.length) {
    throw new Error('It has two users of one name.')
  }
  return { accounts, anonymousRules: readRules(anonymousRules, 'anonymous') }
}

/** The owner-only file that holds a broker's users. One that is damaged is neither used nor replaced. */
export class UsersFile {
  private readonly file: string
  /** Spares checking thousands of unchanged accounts again for each command. */
  private latest: { bytes: Buffer; userList: UserList } | undefined

  constructor(stateFolder: string) {
    this.file = path.join(stateFolder, 'users.json')
  }

  async load(): Promise<UserList> {
    const bytes = await readIfPresent(this.file).catch((cause: unknown) => {
      throw this.accessError('read', cause)
    })
    if (!bytes) return NO_USERS
    if (!this.latest?.bytes.equals(bytes)) this.latest = { bytes, userList: this.parse(bytes) }
    return this.latest.userList
  }

  async save(userList: UserList): Promise<void> {
    if (userList.accounts.length > MAX_ACCOUNTS) {
      throw new Error(`A broker can have at most ${MAX_ACCOUNTS} users. Remove some first.`)
    }
    const bytes = Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ...userList }))
    await writePrivateFile(this.file, bytes).catch((cause: unknown) => {
      throw this.accessError('write', cause)
    })
    this.latest = { bytes, userList }
  }

  private parse(bytes: Buffer): UserList {
    try {
      const fields = parseObject(bytes)
      if (typeof fields.version !== 'number' || fields.version <= FORMAT_VERSION) return readRoster(fields)
    } catch (cause) {
      throw new Error(
        `The list of users is damaged, so nobody is let in. ${messageOf(cause)} Restore ${this.file} from a backup, or delete it and add the users again.`,
        { cause },
      )
    }
    throw new PermanentError(
      `The list of users was saved by a newer version of this package. Upgrade the package, or move ${this.file} away.`,
    )
  }

  private accessError(verb: 'read' | 'write', cause: unknown): Error {
    return new Error(
      `Cannot ${verb} the list of users (${codeOf(cause) ?? messageOf(cause)}). Check that the user who runs Node-RED can ${verb} ${this.file}.`,
      { cause },
    )
  }
}
