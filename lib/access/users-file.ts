import path from 'node:path'
import { codeOf, messageOf, PermanentError } from '../base/errors'
import { damagedName, readIfPresent, writePrivateFile } from '../storage/private-file'
import { wholeObjectsIn } from '../storage/salvage/json'
import { decodeSavedText } from '../storage/saved-text'
import { hashFault } from './passwords'
import type { Account } from './policy'
import { NO_USERS, withAccounts, type UserList } from './user-list'
import { pskFault, readRules, usernameFault } from './validation'

export const USERS_FILE = 'users.json'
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

function unlessDamaged<Value>(read: () => Value): Value | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

const wholeListIn = (bytes: Buffer): UserList | undefined =>
  unlessDamaged(() => readRoster(parseObject(bytes)))

/** The accounts that are still whole. What anonymous clients were allowed is in doubt, so they get nothing. */
function salvage(bytes: Buffer): UserList {
  const accounts = wholeObjectsIn(bytes.toString(), 'username').flatMap(
    (saved) => unlessDamaged(() => readAccount(saved)) ?? [],
  )
  return withAccounts({ accounts: [], anonymousRules: [] }, accounts)
}

/**
 * The owner-only file that holds a broker's users. One that is damaged is neither used nor replaced. A copy beside
 * it stands in once it has been deleted, because a broker without users lets anonymous clients do anything.
 */
export class UsersFile {
  private readonly file: string
  private readonly copy: string
  /** Spares checking thousands of unchanged accounts again for each command. */
  private latest: { bytes: Buffer; userList: UserList } | undefined

  constructor(stateFolder: string) {
    this.file = path.join(stateFolder, USERS_FILE)
    this.copy = `${this.file}.last-good`
  }

  async load(): Promise<UserList> {
    const bytes = await this.read(this.file)
    if (!bytes) {
      const copy = await this.read(this.copy)
      return copy ? (wholeListIn(copy) ?? salvage(copy)) : NO_USERS
    }
    if (!this.latest?.bytes.equals(bytes)) this.latest = { bytes, userList: this.parse(bytes) }
    return this.latest.userList
  }

  /** Before a start: brings the copy up to date, or puts it in the place of a deleted file. */
  async repair(reportLoss: (message: string) => void): Promise<void> {
    const [bytes, copy] = await Promise.all([this.read(this.file), this.read(this.copy)])
    if (bytes) {
      // Even a damaged file is better than no copy, as it shows that there were users.
      const isBetter = !copy || (!copy.equals(bytes) && wholeListIn(bytes) !== undefined)
      // A full disk must not keep the broker from starting.
      if (isBetter) await writePrivateFile(this.copy, bytes).catch(() => undefined)
    } else if (copy) {
      const whole = wholeListIn(copy)
      const userList = whole ?? salvage(copy)
      const outcome = whole
        ? `Its ${userList.accounts.length} users and the anonymous rules were taken from ${this.copy}.`
        : `Its copy was damaged, and is kept as ${await this.keepDamaged(copy)}. ${userList.accounts.length} users ` +
          'were salvaged, and any others are lost. Anonymous clients may do nothing until you set their rules.'
      await this.save(userList)
      reportLoss(`The list of users, ${this.file}, was missing. ${outcome}`)
    }
  }

  async save(userList: UserList): Promise<void> {
    if (userList.accounts.length > MAX_ACCOUNTS) {
      throw new Error(`A broker can have at most ${MAX_ACCOUNTS} users. Remove some first.`)
    }
    const bytes = Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ...userList }))
    // The copy first, so that it never holds a right that has been taken away.
    for (const file of [this.copy, this.file]) {
      await writePrivateFile(file, bytes).catch((cause: unknown) => {
        throw this.accessError('write', cause)
      })
    }
    this.latest = { bytes, userList }
  }

  private read(file: string): Promise<Buffer | undefined> {
    return readIfPresent(file).catch((cause: unknown) => {
      throw this.accessError('read', cause)
    })
  }

  private async keepDamaged(bytes: Buffer): Promise<string> {
    const keptAs = damagedName(this.file)
    await writePrivateFile(keptAs, bytes)
    return keptAs
  }

  private parse(bytes: Buffer): UserList {
    try {
      const fields = parseObject(bytes)
      if (typeof fields.version !== 'number' || fields.version <= FORMAT_VERSION) return readRoster(fields)
    } catch (cause) {
      throw new Error(
        `The list of users is damaged, so nobody is let in. ${messageOf(cause)} Restore ${this.file} from a backup, or delete it to go back to the copy of its last save.`,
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
