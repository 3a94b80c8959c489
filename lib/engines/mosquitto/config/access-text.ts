// An access policy as Mosquitto's password, ACL and PSK files. Mosquitto 2.0 answers a bad ACL line by
// switching all rules off, and 2.1 by exiting, so nothing doubtful is written.
import lt from 'semver/functions/lt.js'
import { needsMosquitto21 } from '../../../access/passwords'
import { ignoresNames, type AccessPolicy, type Account, type Rule } from '../../../access/policy'
import { expandRules, FULL_ACCESS, grantsFullAccess, withBridgeState } from '../../../access/rules'
import { PermanentError } from '../../../base/errors'
import { filterFault } from '../../../mqtt/topics'
import { NO_ACCOUNT, standInName } from './internal-name'

export interface InternalAccount {
  username: string
  passwordHash: string
}

export interface AccessText {
  /** Absent if no password is checked, as Mosquitto refuses an unknown name whenever it has this file. */
  passwords: string | undefined
  /** Absent if everyone may do everything, which no list of filters can say. */
  acl: string | undefined
  psk: string
  /** Users whose imported password this version cannot read. */
  lockedOut: string[]
}

// Branches that devices and gateways made for a cloud or a standard are known to use.
const COMMON_BRANCHES = '$aws $az $dps $edgehub $iothub $EDC $hw $ke $oc $ota $shadow $sparkplug $sys $thing'

const file = (lines: string[]): string => lines.map((line) => `${line}\n`).join('')

function checkNames(names: string[]): void {
  const seen = new Set<string>()
  for (const name of names) {
    if (seen.has(name) || /^$|^[#\s]|\s$|[:\p{Cc}]/u.test(name)) {
      throw new PermanentError(
        `Mosquitto cannot take the user name ${JSON.stringify(name)}. A name must be unique, must not start ` +
          'with # and must have no colon, control character or outer space.',
      )
    }
    seen.add(name)
  }
}

function secretLine(username: string, secret: string, layout: RegExp): string {
  if (layout.test(secret)) return `${username}:${secret}`
  throw new PermanentError(`The stored password or key of the user "${username}" is damaged. Set it again.`)
}

function ruleLine(keyword: 'topic' | 'pattern', { access, filter }: Rule): string {
  const fault = filterFault(filter) ?? (/^ | $/.test(filter) ? 'starts or ends with a space' : undefined)
  if (fault) throw new PermanentError(`The filter ${JSON.stringify(filter)} of a topic rule ${fault}.`)
  return `${keyword} ${access} ${filter}`
}

/** `#` does not cover `$` topics, and no filter covers them all, so each branch that may be in use is named. */
function dollarBranches(rulesInUse: Rule[]): Rule[] {
  const named = rulesInUse.flatMap(({ filter }) => /^\$[^/]*/.exec(filter) ?? [])
  const branches = [...new Set([...COMMON_BRANCHES.split(' '), ...named])].filter((name) => name !== '$SYS')
  return branches.map((branch) => ({ access: 'readwrite', filter: `${branch}/#` }))
}

function restrictsNobody(policy: AccessPolicy): boolean {
  const isFree = (rules: Rule[]): boolean =>
    grantsFullAccess(rules) && !rules.some(({ access }) => access === 'deny')
  return (
    !policy.hasCertificateLogins &&
    (!policy.allowAnonymous || isFree(policy.anonymousRules)) &&
    policy.accounts.every(({ rules }) => isFree(rules))
  )
}

function aclText(policy: AccessPolicy, accounts: Pick<Account, 'username' | 'rules'>[]): string {
  const branches = dollarBranches(accounts.flatMap(({ rules }) => rules))
  const linesOf = (keyword: 'topic' | 'pattern', rules: Rule[]): string[] =>
    [...withBridgeState(rules), ...(grantsFullAccess(rules) ? branches : [])].map((rule) =>
      ruleLine(keyword, rule),
    )
  return file([
    // Rules above the first user are only for clients without a name. Patterns hold for any name.
    ...linesOf('topic', policy.anonymousRules),
    ...(ignoresNames(policy) ? linesOf('pattern', policy.anonymousRules) : []),
    ...accounts.flatMap(({ username, rules }) => [`user ${username}`, ...linesOf('topic', rules)]),
  ])
}

export function accessText(policy: AccessPolicy, internal: InternalAccount, version: string): AccessText {
  const devices = policy.accounts.map((account) => ({
    ...account,
    rules: expandRules(account.rules, account.username),
  }))
  const others = [
    { username: '', rules: policy.anonymousRules },
    { username: NO_ACCOUNT, rules: [] },
  ]
  const standIns = [...others, ...devices].map((each) => ({
    ...internal,
    username: standInName(internal.username, each.username),
    rules: each.rules,
  }))
  const accounts = [{ ...internal, rules: FULL_ACCESS }, ...devices, ...standIns]
  checkNames(accounts.map(({ username }) => username))
  const isUnreadable = (hash: string | undefined): boolean =>
    hash !== undefined && needsMosquitto21(hash) && lt(version, '2.1.0')
  const passwords = accounts.flatMap(({ username, passwordHash: hash }) =>
    hash === undefined || isUnreadable(hash) ? [] : secretLine(username, hash, /^\$[67]\$[\w+/=$]+$/),
  )
  return {
    passwords: ignoresNames(policy) ? undefined : file(passwords),
    acl: restrictsNobody(policy) ? undefined : aclText(policy, accounts),
    psk: file(
      devices.flatMap(({ username, psk }) =>
        psk === undefined ? [] : secretLine(username, psk, /^[\da-f]+$/i),
      ),
    ),
    lockedOut: devices.filter(({ passwordHash }) => isUnreadable(passwordHash)).map((each) => each.username),
  }
}
