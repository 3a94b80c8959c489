import { randomBytes } from 'node:crypto'
import type { IncomingMessage, Properties } from '../../lib/client/message'
import type { FlowMessage } from '../shared/handlers'

const HEX_BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'))
let idPrefix = ''
let idCount = 0

/** Sixteen hex digits, like those that Node-RED would make at several times the cost of reading the message. */
function nextMessageId(): string {
  if (idCount === 0) idPrefix = randomBytes(6).toString('hex')
  const id = `${idPrefix}${HEX_BYTES[idCount >> 8] ?? ''}${HEX_BYTES[idCount & 0xff] ?? ''}`
  idCount = (idCount + 1) & 0xffff
  return id
}

function copyProperties(properties: Properties, msg: FlowMessage): void {
  const {
    responseTopic,
    correlationData,
    contentType,
    messageExpiryInterval,
    payloadFormatIndicator,
    userProperties,
  } = properties
  if (responseTopic) msg.responseTopic = responseTopic
  if (correlationData) msg.correlationData = Buffer.from(correlationData)
  if (contentType) msg.contentType = contentType
  if (messageExpiryInterval !== undefined) msg.messageExpiryInterval = messageExpiryInterval
  if (payloadFormatIndicator !== undefined) msg.payloadFormatIndicator = payloadFormatIndicator
  if (userProperties) {
    // A name that came several times has its values as JSON text, as in Node-RED's own node.
    const pairs = Object.entries(userProperties)
    msg.userProperties = Object.fromEntries(
      pairs.map(([name, value]) => [name, typeof value === 'string' ? value : JSON.stringify(value)]),
    )
  }
}

/** What the node sends, or gives a Catch node. It shares nothing with what other nodes get. */
export function flowMessage(
  { topic, qos, retain, properties }: IncomingMessage,
  payload: unknown,
  wildcards: string[],
): FlowMessage {
  const msg: FlowMessage = { topic, payload, qos, retain, wildcards, _msgid: nextMessageId() }
  if (properties) copyProperties(properties, msg)
  return msg
}
