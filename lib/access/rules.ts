// What topic rules mean. It is what they mean in a Mosquitto ACL file, so that both engines agree.
import { matches } from '../mqtt/filters'
import type { Rule } from './policy'

/** For the node's own login, and for anonymous clients until they are given rules. */
export const FULL_ACCESS: Rule[] = [
  { access: 'readwrite', filter: '#' },
  { access: 'read', filter: '$SYS/#' },
]

/** The rules with the user's name in place of `%u`. */
export function expandRules(rules: Rule[], username: string): Rule[] {
  return rules.map(({ access, filter }) => ({ access, filter: filter.split('%u').join(username) }))
}

export interface Permissions {
  canRead(topic: string): boolean
  canWrite(topic: string): boolean
}

type TopicTest = (topic: string) => boolean

const DOLLAR = '$'.charCodeAt(0)
// Mosquitto keeps these for itself, whatever the rules say.
const BROKERS_OWN = /^\$(?:SYS|share)/

function anyOf(rules: Rule[], ...levels: Rule['access'][]): TopicTest {
  const filters = rules.filter(({ access }) => levels.includes(access)).map(({ filter }) => filter)
  return (topic) => {
    for (const filter of filters) if (matches(filter, topic)) return true
    return false
  }
}

/** Deny wins, and what is not granted is denied. The rules must have been expanded. */
export function compileRules(rules: Rule[]): Permissions {
  const denied = anyOf(rules, 'deny')
  const readable = anyOf(rules, 'read', 'readwrite')
  const writable = anyOf(rules, 'write', 'readwrite')
  const reserved = (topic: string): boolean => topic.charCodeAt(0) === DOLLAR && BROKERS_OWN.test(topic)
  return {
    canRead: (topic) => readable(topic) && !denied(topic),
    canWrite: (topic) => writable(topic) && !denied(topic) && !reserved(topic),
  }
}
