// The kinds of field that nodes have. Each accepts a value as the editor, a person or an environment
// variable writes it, and gives a missing or blank one its default. The editor uses this too.
import * as v from 'valibot'
import { PermanentError } from '../base/errors'
import { filterFault } from '../mqtt/topics'

export type Field<Value> = v.GenericSchema<unknown, Value> & { default: unknown }

const trimmed = (input: unknown): unknown => (typeof input === 'string' ? input.trim() : input)

const GLIMPSE_LENGTH = 28

/** Enough of a wrong value to know it by. The rest may be a secret, such as a key pasted in place of its path. */
function glimpse(value: unknown): string {
  if (typeof value === 'object') return Array.isArray(value) ? 'this list' : 'an object'
  if (typeof value !== 'string') return JSON.stringify(value)
  const [start = ''] = value
    .trim()
    .slice(0, GLIMPSE_LENGTH)
    .split(/[\r\n]/)
  return JSON.stringify(start === value.trim() ? start : `${start}…`)
}

/** A field whose `read` returns the clean value, or undefined for a wrong one. */
export function field<Value>(
  fallback: unknown,
  expectation: string,
  read: (input: unknown) => Value | undefined,
): Field<Value> {
  const schema = v.pipe(
    v.unknown(),
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      const value = read(dataset.value)
      if (value !== undefined) return value
      addIssue({ message: `must be ${expectation}, not ${glimpse(dataset.value)}` })
      return NEVER
    }),
  )
  // No fallback is null or undefined, which valibot cannot know of an `unknown`.
  return v.nullish(schema, fallback) as Field<Value>
}

function readInteger(input: unknown, min: number, max: number): number | undefined {
  const value = typeof input === 'string' && /^\s*\d+\s*$/.test(input) ? Number(input) : input
  return typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max
    ? value
    : undefined
}

function readText(input: unknown): string | undefined {
  return typeof input === 'string' || typeof input === 'number' ? String(input) : undefined
}

/** Text kept exactly as given, for passwords and payloads. */
export function exactText(fallback = ''): Field<string> {
  return field(fallback, 'text', readText)
}

/** One line of text without its outer spaces. Blank stays blank. */
export function line(fallback = ''): Field<string> {
  return field(fallback, 'one line of text', (input) => {
    const text = readText(input)?.trim()
    return text === undefined || /\p{Cc}/u.test(text) ? undefined : text
  })
}

function wholeNumber(min: number, max: number): string {
  return `a whole number ${max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`}`
}

export function integer(fallback: number, min: number, max = Number.MAX_SAFE_INTEGER): Field<number> {
  return field(fallback, wholeNumber(min, max), (input) =>
    trimmed(input) === '' ? fallback : readInteger(input, min, max),
  )
}

/** Blank is read as null. */
export function optionalInteger(min: number, max = Number.MAX_SAFE_INTEGER): Field<number | null> {
  return field('', `${wholeNumber(min, max)}, or empty`, (input) =>
    trimmed(input) === '' ? null : readInteger(input, min, max),
  )
}

/** A listener's port. Blank turns the listener off, and is read as null. */
export function optionalPort(fallback: number | ''): Field<number | null> {
  return field(fallback, 'a port from 1 to 65535, or empty', (input) =>
    trimmed(input) === '' ? null : readInteger(input, 1, 65_535),
  )
}

const FLAG_WORDS = new Map([
  ...['true', '1', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', '0', 'no', 'off'].map((word) => [word, false] as const),
])

export function flag(fallback: boolean): Field<boolean> {
  return field(fallback, 'true or false', (input) => {
    if (typeof input === 'boolean') return input
    const word = readText(input)?.trim().toLowerCase()
    return word === '' ? fallback : FLAG_WORDS.get(word ?? '')
  })
}

export function choice<const Option extends string | number>(
  options: readonly Option[],
  fallback: NoInfer<Option>,
): Field<Option> {
  return field(fallback, `one of ${options.join(', ')}`, (input) => {
    const word = readText(input)?.trim().toLowerCase()
    return word === '' ? fallback : options.find((option) => String(option).toLowerCase() === word)
  })
}

export function topicFilter(fallback: string): Field<string> {
  return field(fallback, 'an MQTT topic filter, such as home/+/temperature or home/#', (input) => {
    const text = readText(input)?.trim()
    if (text === '') return fallback
    return text === undefined || filterFault(text) ? undefined : text
  })
}

/** Reads saved settings or a command's arguments, and names every field that is wrong. */
export function parseFields<Schema extends v.GenericSchema>(
  schema: Schema,
  saved: unknown,
  noun = 'setting',
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, saved)
  if (result.success) return result.output
  const faults = result.issues.map((issue) => {
    const name = v.getDotPath(issue)
    return name === null ? issue.message : `The ${noun} "${name}" ${issue.message}.`
  })
  throw new PermanentError(faults.join(' '))
}
