// An access policy as Mosquitto's password, ACL and PSK files. Mosquitto 2.0 answers a bad ACL line by
// switching all rules off, and 2.1 by exiting, so nothing doubtful is written.
import lt from 'semver/functions/lt'
import { needsMosquitto21 } from '../../../access/passwords'
import type { AccessPolicy, Rule } from '../../../access/policy'
import { expandRules } from '../../../access/rules'
import { PermanentError } from '../../../base/errors'
import { filterFault } from '../../../mqtt/topics'
import { standInName } from './internal-name'

export interface InternalAccount {
  username: string
  passwordHash: string
}

export interface AccessText {
  passwords: string
  acl: string
  psk: string
  /** Users whose imported password this version cannot read. */
  lockedOut: string[]
}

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

function ruleLine({ access, filter }: Rule): string {
  const fault = filterFault(filter) ?? (/^ | $/.test(filter) ? 'starts or ends with a space' : undefined)
  if (fault) throw new PermanentError(`The filter ${JSON.stringify(filter)} of a topic rule ${fault}.`)
  return `topic ${access} ${filter}`
}

/** `#` does not cover `$` topics, and no filter covers them all, so each branch that is in use is named. */
function everything(rulesInUse: Rule[]): Rule[] {
  const branches = rulesInUse.flatMap(({ filter }) => /^\$[^/]*/.exec(filter) ?? [])
  const filters = ['#', ...[...new Set(['$SYS', ...branches])].map((branch) => `${branch}/#`)]
  return filters.map((filter) => ({ access: 'readwrite', filter }))
}

export function accessText(policy: AccessPolicy, internal: InternalAccount, version: string): AccessText {
  const devices = policy.accounts.map((account) => ({
    ...account,
    rules: expandRules(account.rules, account.username),
  }))
  const rules = everything([...policy.anonymousRules, ...devices.flatMap((device) => device.rules)])
  const standIns = [{ username: '', rules: policy.anonymousRules }, ...devices].map((each) => ({
    ...internal,
    username: standInName(internal.username, each.username),
    rules: each.rules,
  }))
  const accounts = [{ ...internal, rules }, ...devices, ...standIns]
  checkNames(accounts.map(({ username }) => username))
  const isUnreadable = (hash: string | undefined): boolean =>
    hash !== undefined && needsMosquitto21(hash) && lt(version, '2.1.0')
  return {
    passwords: file(
      accounts.flatMap(({ username, passwordHash: hash }) =>
        hash === undefined || isUnreadable(hash) ? [] : secretLine(username, hash, /^\$[67]\$[\w+/=$]+$/),
      ),
    ),
    acl: file([
      // Rules above the first user are for anonymous clients only.
      ...policy.anonymousRules.map(ruleLine),
      ...accounts.flatMap((account) => [`user ${account.username}`, ...account.rules.map(ruleLine)]),
    ]),
    psk: file(
      devices.flatMap(({ username, psk }) =>
        psk === undefined ? [] : secretLine(username, psk, /^[\da-f]+$/i),
      ),
    ),
    lockedOut: devices.filter(({ passwordHash }) => isUnreadable(passwordHash)).map((each) => each.username),
  }
}
