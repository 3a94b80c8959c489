// The fields of the in node, with their defaults. The editor uses this too.
import * as v from 'valibot'
import { PermanentError } from '../base/errors'
import { filterFault, shareFault } from '../mqtt/topics'
import { checkTarget, targetFields } from './client-fields'
import { choice, exactText, flag, parseFields } from './fields'

export const DATATYPES = ['auto-detect', 'auto', 'buffer', 'utf8', 'json', 'base64'] as const
export type Datatype = (typeof DATATYPES)[number]

/** These can also come with the `subscribe` action. */
export const subscriptionFields = {
  topic: exactText(),
  qos: choice([0, 1, 2], 2),
  datatype: choice(DATATYPES, 'auto-detect'),
  nl: flag(false),
  rap: flag(true),
  rh: choice([0, 1, 2], 0),
}

/** With one input, the node subscribes when messages tell it to, and `topic` is not used. */
export const subscribeFields = {
  ...targetFields,
  ...subscriptionFields,
  inputs: choice([0, 1], 0),
  // A node that lacks this was saved when the embedded engine had no MQTT 5, and its `rap` had no effect there.
  rapEmbedded: flag(false),
}

const subscribeSchema = v.object(subscribeFields)

export type SubscribeSettings = v.InferOutput<typeof subscribeSchema>

/** As `filterFault`, and it knows shared subscriptions. */
export function subscriptionFault(filter: string): string | undefined {
  return shareFault(filter) ?? filterFault(filter)
}

export function parseSubscribeSettings(saved: unknown): SubscribeSettings {
  const settings = parseFields(subscribeSchema, saved)
  checkTarget(settings)
  const fault = settings.inputs === 0 && subscriptionFault(settings.topic)
  if (fault)
    throw new PermanentError(`The setting "topic" ${fault}. Enter a filter such as home/+/temperature.`)
  return settings
}
