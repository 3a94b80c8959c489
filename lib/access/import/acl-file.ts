import { ACCESS_LEVELS, type Rule } from '../policy'
import { BRIDGE_STATE } from '../rules'
import { accessLevelOf, ruleFilterFault, usernameFault } from '../validation'
import type { NumberedLine, LineFault } from './lines'

export interface AclFile {
  /** From the `topic` lines above the first `user`. */
  anonymous: Rule[]
  users: Map<string, Rule[]>
  /** From the `pattern` lines, which hold for everyone wherever they stand. */
  patterns: Rule[]
  faults: LineFault[]
}

function splitFirstWord(text: string): [word: string, rest: string] {
  const end = text.search(/\s|$/)
  return [text.slice(0, end), text.slice(end).trim()]
}

/** Reads `[access] filter`, and returns the rule or what is wrong with it. */
function readRule(text: string, keyword: 'topic' | 'pattern'): Rule | string {
  const [first, rest] = splitFirstWord(text)
  const access = accessLevelOf(first)
  if (access && rest === '') return `The filter is missing after "${access}".`
  if (!access && rest !== '') return `The access must be one of ${ACCESS_LEVELS.join(', ')}.`
  const typed = access ? rest : first
  // Mosquitto's example file has this pattern. A client may choose any id, so `+` grants no more than it does.
  const filter = keyword === 'pattern' && typed === BRIDGE_STATE.replace('+', '%c') ? BRIDGE_STATE : typed
  if (keyword === 'topic' && filter.includes('%u')) {
    return 'Mosquitto takes %u in a "topic" line literally, which a rule cannot. Use "pattern", or the name.'
  }
  const fault = ruleFilterFault(filter, 'user')
  return fault ? `The filter ${fault}.` : { access: access ?? 'readwrite', filter }
}

/** Reads the `user`, `topic` and `pattern` lines of a Mosquitto ACL file. */
export function parseAclFile(lines: NumberedLine[]): AclFile {
  const acl: AclFile = { anonymous: [], users: new Map(), patterns: [], faults: [] }
  // Undefined after a line that may have been meant to name a user, so that nobody gets another's rules.
  let section: Rule[] | undefined = acl.anonymous

  function take(content: string): string | undefined {
    const [word, rest] = splitFirstWord(content)
    const keyword = word.toLowerCase()
    if (keyword === 'topic' || keyword === 'pattern') {
      const rule = readRule(rest, keyword)
      if (typeof rule === 'string') return rule
      const rules = keyword === 'pattern' ? acl.patterns : section
      if (!rules) return 'It is not clear whose rule this is, because of a fault above it.'
      rules.push(rule)
      return undefined
    }
    section = undefined
    if (keyword !== 'user') return 'It does not start with "user", "topic" or "pattern".'
    const fault = usernameFault(rest)
    if (fault) return `The user name ${fault}.`
    section = acl.users.get(rest) ?? []
    acl.users.set(rest, section)
    return undefined
  }

  for (const { line, content } of lines) {
    const message = take(content)
    if (message !== undefined) acl.faults.push({ file: 'acl', line, message })
  }
  return acl
}
