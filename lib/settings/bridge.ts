// The fields of the bridge node, with their defaults. The editor uses this too.
import * as v from 'valibot'
import { messageOf, PermanentError } from '../base/errors'
import { filterFault, topicFault } from '../mqtt/topics'
import { choice, field, integer, line, parseFields } from './fields'

const MIB = 1024 * 1024
const MAX_MAPPINGS = 200

export const DIRECTIONS = ['out', 'in', 'both'] as const

export const mappingFields = {
  direction: choice(DIRECTIONS, 'out'),
  filter: line(),
  qos: choice([0, 1, 2], 1),
  localPrefix: line(),
  remotePrefix: line(),
}

const mappingSchema = v.object(mappingFields, 'It must be an object with a "filter".')

export type Mapping = v.InferOutput<typeof mappingSchema>

function readList(input: unknown): unknown[] | undefined {
  try {
    const list: unknown = typeof input === 'string' ? JSON.parse(input) : input
    return Array.isArray(list) && list.length <= MAX_MAPPINGS ? list : undefined
  } catch {
    return undefined
  }
}

export const bridgeFields = {
  name: line(),
  manager: line(),
  connection: line(),
  mappings: field([], `a list of at most ${MAX_MAPPINGS} mappings`, readList),
  maxQueuedMessages: integer(100_000, 1),
  maxQueuedBytes: integer(64 * MIB, 1024),
}

const bridgeSchema = v.object(bridgeFields)

export type BridgeSettings = Omit<v.InferOutput<typeof bridgeSchema>, 'mappings'> & { mappings: Mapping[] }

/** How errors refer to a mapping. */
export function mappingName(index: number, filter: unknown): string {
  return typeof filter === 'string' && filter !== ''
    ? `Mapping ${index + 1} (${filter})`
    : `Mapping ${index + 1}`
}

function checkPrefix(mapping: Mapping, name: 'localPrefix' | 'remotePrefix'): void {
  const prefix = mapping[name]
  const fault = prefix === '' ? undefined : topicFault(prefix)
  if (fault) throw new Error(`The setting "${name}" ${fault}.`)
  if (filterFault(prefix + mapping.filter)) {
    throw new Error(`The setting "${name}" must end with /, because the filter starts with a wildcard.`)
  }
}

/** Reads one row of `mappings`, or throws what is wrong with it. */
export function parseMapping(saved: unknown): Mapping {
  const mapping = parseFields(mappingSchema, saved)
  const fault = filterFault(mapping.filter)
  if (fault) throw new Error(`The filter ${fault}.`)
  checkPrefix(mapping, 'localPrefix')
  checkPrefix(mapping, 'remotePrefix')
  return mapping
}

export function parseBridgeSettings(saved: unknown): BridgeSettings {
  const settings = parseFields(bridgeSchema, saved)
  if (settings.manager === '')
    throw new PermanentError('The setting "manager" is empty. Choose the local broker.')
  if (settings.connection === '') {
    throw new PermanentError('The setting "connection" is empty. Choose the remote broker.')
  }
  if (settings.mappings.length === 0)
    throw new PermanentError('The setting "mappings" is empty. Add a mapping.')
  const mappings = settings.mappings.map((row, index) => {
    try {
      return parseMapping(row)
    } catch (cause) {
      const name = mappingName(index, (row as { filter?: unknown } | null)?.filter)
      throw new PermanentError(`${name} is refused: ${messageOf(cause)}`, { cause })
    }
  })
  return { ...settings, mappings }
}
