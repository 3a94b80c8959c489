import { needsMosquitto21 } from '../passwords'
import type { Account, Rule } from '../policy'
import { withAccounts, type UserList } from '../user-list'
import { MAX_RULES } from '../validation'
import { parseAclFile, type AclFile } from './acl-file'
import { meaningfulLines, type NumberedLine, type LineFault } from './lines'
import { parsePasswordFile } from './password-file'

const ITEMS_IN_A_WARNING = 5

export interface ImportSources {
  passwordText: string | Buffer | undefined
  aclText: string | Buffer | undefined
  /** For new users whom no ACL file names. */
  rules: Rule[]
}

export interface ImportPlan {
  userList: UserList
  /** The users that the files name. */
  users: string[]
  faults: LineFault[]
  /** Where the result may not be what its owner expects. */
  warnings: string[]
}

function distinct(rules: Rule[]): Rule[] {
  const unique = [...new Map(rules.map((rule) => [`${rule.access} ${rule.filter}`, rule])).values()]
  if (unique.length > MAX_RULES) throw new Error(`The ACL file gives one user more than ${MAX_RULES} rules.`)
  return unique
}

function warningAbout(problem: string, items: string[]): string[] {
  const more = items.length > ITEMS_IN_A_WARNING ? ` and ${items.length - ITEMS_IN_A_WARNING} more` : ''
  return items.length === 0 ? [] : [`${problem}: ${items.slice(0, ITEMS_IN_A_WARNING).join(', ')}${more}.`]
}

function accountWarnings(accounts: Account[]): string[] {
  const about = (problem: string, applies: (account: Account) => boolean): string[] =>
    warningAbout(
      problem,
      accounts.filter(applies).map(({ username }) => username),
    )
  return [
    ...about('These users have no rules yet, so may do nothing', ({ rules }) => rules.length === 0),
    ...about('These users have no password yet', ({ passwordHash, psk }) => !passwordHash && !psk),
    ...about(
      'Mosquitto 2.0 cannot read these passwords, so set them again if you use it',
      ({ passwordHash }) => passwordHash !== undefined && needsMosquitto21(passwordHash),
    ),
  ]
}

function encodingWarnings(file: string, lines: NumberedLine[]): string[] {
  const numbers = lines.filter(({ guessed }) => guessed).map(({ line }) => String(line))
  return warningAbout(
    `These lines of the ${file} file are not UTF-8 and were read as Latin-1, so check their letters`,
    numbers,
  )
}

function aclWarnings({ patterns }: AclFile): string[] {
  const warnings = ["The file's rules for anonymous clients replace those that they had."]
  if (patterns.length > 0)
    warnings.push('Patterns are copied to each present user. Later users do not get them.')
  if (patterns.some(({ access }) => access === 'deny')) {
    warnings.push('A "pattern deny" wins over a "topic" grant here. In Mosquitto\'s own files it loses.')
  }
  return warnings
}

/** Works out what importing a Mosquitto password file, ACL file or both would do, leaving out bad lines. */
export function planImport(before: UserList, { passwordText, aclText, rules }: ImportSources): ImportPlan {
  const passwordLines = meaningfulLines(passwordText ?? '')
  const aclLines = meaningfulLines(aclText ?? '')
  if (passwordLines.length + aclLines.length === 0) {
    throw new Error('There is nothing to import. Give a password file or an ACL file that is not empty.')
  }
  const { hashes, faults } = parsePasswordFile(passwordLines)
  const acl = aclText === undefined ? undefined : parseAclFile(aclLines)
  const patterns = acl?.patterns ?? []
  const named = new Set([...hashes.keys(), ...(acl?.users.keys() ?? [])])
  const present = new Map(before.accounts.map((account) => [account.username, account]))

  const accounts = [...new Set([...present.keys(), ...named])].map((username): Account => {
    const account = present.get(username)
    const passwordHash = hashes.get(username)
    const own = acl?.users.get(username) ?? account?.rules ?? rules
    return {
      ...account,
      username,
      rules: distinct([...own, ...patterns]),
      ...(passwordHash && { passwordHash }),
    }
  })
  const anonymousRules = acl
    ? distinct([...acl.anonymous, ...patterns.filter(({ filter }) => !filter.includes('%u'))])
    : before.anonymousRules

  return {
    userList: withAccounts({ accounts: [], anonymousRules }, accounts),
    users: [...named].sort(),
    faults: [...faults, ...(acl?.faults ?? [])],
    warnings: [
      ...encodingWarnings('password', passwordLines),
      ...encodingWarnings('ACL', aclLines),
      ...accountWarnings(accounts.filter(({ username }) => named.has(username))),
      ...(acl ? aclWarnings(acl) : []),
    ],
  }
}
