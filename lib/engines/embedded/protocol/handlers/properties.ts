import type { FieldReader } from '../../../../mqtt/fields'
import {
  readProperties,
  type PropertyName,
  type PropertyValues,
  type ReadProperties,
} from '../../../../mqtt/properties'
import { malformed, protocolError } from '../../../../mqtt/reason-codes'
import { characterFault, topicFault } from '../../../../mqtt/topics'

// Once read, a user property takes up many times its five bytes, so one packet could fill the heap.
const MAX_PROPERTIES = 100_000

/** Mosquitto and its clients hang up on such text, so passing it on would cut off the subscribers (section 5.4.9). */
function checkText(text: string): void {
  const fault = characterFault(text)
  if (fault) throw malformed(`It sent a property that ${fault}.`)
}

function checkValues({ responseTopic, contentType, userProperties }: PropertyValues): void {
  // [MQTT-3.3.2-14]
  const fault = responseTopic === undefined ? undefined : topicFault(responseTopic)
  if (fault) throw protocolError(`It gave a Response Topic that ${fault}.`)
  if (contentType !== undefined) checkText(contentType)
  for (const name in userProperties) checkText(name + String(userProperties[name]))
}

/** As `readProperties`, with what the broker demands of a client on top. */
export function readClientProperties(body: FieldReader, allowed: readonly PropertyName[]): ReadProperties {
  const properties = readProperties(body, allowed, MAX_PROPERTIES)
  if (properties.forwarded !== '') checkValues(properties.values)
  return properties
}
