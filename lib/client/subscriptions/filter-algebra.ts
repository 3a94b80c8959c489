// How filters relate to each other. An array is a filter's levels.

const isWildcard = (level: string | undefined): boolean => level === '+' || level === '#'

/** Whether some topic matches both. */
export function overlap(a: string[], b: string[]): boolean {
  // [MQTT-4.7.2-1] A filter that starts with a wildcard does not match topics that start with $.
  if ((isWildcard(a[0]) && b[0]?.startsWith('$')) || (isWildcard(b[0]) && a[0]?.startsWith('$'))) return false
  for (let index = 0; index < a.length || index < b.length; index++) {
    const [x, y] = [a[index], b[index]]
    if (x === '#' || y === '#') return true
    if (x === undefined || y === undefined || (x !== y && x !== '+' && y !== '+')) return false
  }
  return true
}

/** Whether the first matches every topic that the second does. */
export function contains(a: string[], b: string[]): boolean {
  if (isWildcard(a[0]) && b[0]?.startsWith('$')) return false
  for (let index = 0; index < a.length || index < b.length; index++) {
    const [x, y] = [a[index], b[index]]
    if (x === '#') return true
    if (x === undefined || y === undefined || y === '#' || (x !== y && x !== '+')) return false
  }
  return true
}
