// What valid topic filters match, as section 4.7 of the MQTT specification defines it.

const DOLLAR = 0x24
const HASH = 0x23
const PLUS = 0x2b
const SLASH = 0x2f
const SHARE_PREFIX = /^\$share\/[^/]+\//

/** It runs for every message, so it allocates nothing unless it is given `wildcards` to fill. */
export function matches(filter: string, topic: string, wildcards?: string[]): boolean {
  // [MQTT-4.7.2-1] A filter that starts with a wildcard does not match topics that start with $.
  if (topic.charCodeAt(0) === DOLLAR && filter.charCodeAt(0) !== DOLLAR) return false
  let at = 0
  for (let index = 0; index < filter.length; index++) {
    const code = filter.charCodeAt(index)
    if (code === HASH) {
      wildcards?.push(topic.slice(at))
      return true
    }
    if (code === PLUS) {
      const start = at
      while (at < topic.length && topic.charCodeAt(at) !== SLASH) at++
      wildcards?.push(topic.slice(start, at))
    } else if (at < topic.length) {
      if (code !== topic.charCodeAt(at++)) return false
    } else if (code !== SLASH || filter[index + 1] !== '#') {
      // The topic has ended, and only `/#` matches the level above it too.
      return false
    }
  }
  return at === topic.length
}

/** The text that each `+` and `#` matched, or undefined if the topic does not match. */
export function matchWildcards(filter: string, topic: string): string[] | undefined {
  if (filter === topic) return []
  const wildcards: string[] = []
  return matches(filter, topic, wildcards) ? wildcards : undefined
}

export const isShared = (filter: string): boolean => SHARE_PREFIX.test(filter)

/** The filter without its `$share/group/`. */
export const withoutShare = (filter: string): string => filter.replace(SHARE_PREFIX, '')

/** Whether these filters together match every topic that one filter does. */
export function coverWholly(filters: string[], filter: string): boolean {
  // No filter names this level, so whatever matches it would match any level in its place.
  const anyLevel = '\0'
  const levels = filter.split('/').map((level) => (level === '+' ? anyLevel : level))
  const isCovered = (topic: string[]): boolean => filters.some((other) => matches(other, topic.join('/')))
  if (levels.at(-1) !== '#') return isCovered(levels)
  const topic = levels.slice(0, -1)
  if (topic.join('/') !== '' && !isCovered(topic)) return false
  const deepest = filters.reduce((most, other) => Math.max(most, other.split('/').length), topic.length)
  while (topic.push(anyLevel) <= deepest + 1) if (!isCovered(topic)) return false
  return true
}
