import type { TimeSlices } from './time-slices'

const SLASH = 0x2f
const ZERO = 0x30
const NINE = 0x39
// So short a list is sorted in one go even if its topics are as long as topics can be.
const SHORT_LIST = 12

interface Named {
  readonly topic: string
}

const isDigit = (code: number): boolean => code >= ZERO && code <= NINE

function digitsFrom(text: string, start: number): number {
  let end = start
  while (isDigit(text.charCodeAt(end))) end++
  return end - start
}

function rankAt(text: string, index: number): number {
  if (index === text.length) return -2
  const code = text.charCodeAt(index)
  return code === SLASH ? -1 : code
}

/** The order of the tree: a topic is directly followed by all that is below it, and `s2` comes before `s10`. */
export function compareTopics(a: string, b: string): number {
  const shorter = Math.min(a.length, b.length)
  let at = 0
  while (at < shorter && a.charCodeAt(at) === b.charCodeAt(at)) at++
  const digitsOfA = digitsFrom(a, at)
  const digitsOfB = digitsFrom(b, at)
  const inNumber = (digitsOfA > 0 && digitsOfB > 0) || isDigit(a.charCodeAt(at - 1))
  return (inNumber ? digitsOfA - digitsOfB : 0) || rankAt(a, at) - rankAt(b, at)
}

export function isInBranch(topic: string, branch: string): boolean {
  return (
    (topic.length === branch.length || topic.charCodeAt(branch.length) === SLASH) && topic.startsWith(branch)
  )
}

/** Where the run of topics that pass a test ends. It gallops, so a short run costs little in a long list. */
export function endOfRun(
  sorted: readonly Named[],
  start: number,
  passes: (topic: string) => boolean,
): number {
  const passesAt = (index: number): boolean => {
    const item = sorted[index]
    return item !== undefined && passes(item.topic)
  }
  let end = start
  let stride = 1
  for (; passesAt(end + stride - 1); stride *= 2) end += stride
  for (stride >>= 1; stride > 0; stride >>= 1) if (passesAt(end + stride - 1)) end += stride
  return end
}

export async function mergeTopics<Item extends Named>(
  left: Item[],
  right: Item[],
  pace: TimeSlices,
): Promise<Item[]> {
  const merged: Item[] = []
  let fromLeft = 0
  let fromRight = 0
  for (;;) {
    const a = left[fromLeft]
    const b = right[fromRight]
    if (!a || !b) return merged.concat(left.slice(fromLeft), right.slice(fromRight))
    if (compareTopics(a.topic, b.topic) <= 0) {
      merged.push(a)
      fromLeft++
    } else {
      merged.push(b)
      fromRight++
    }
    if (pace.isDue(a.topic.length)) await pace.rest()
  }
}

/** A merge sort, because the built-in sort cannot pause. */
export async function sortTopics<Item extends Named>(items: Item[], pace: TimeSlices): Promise<Item[]> {
  if (items.length <= SHORT_LIST) return items.toSorted((a, b) => compareTopics(a.topic, b.topic))
  const middle = items.length >> 1
  const left = await sortTopics(items.slice(0, middle), pace)
  return mergeTopics(left, await sortTopics(items.slice(middle), pace), pace)
}
