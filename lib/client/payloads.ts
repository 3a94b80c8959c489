// Payloads as flows see them. Node-RED's own nodes set the rules.
import { isUtf8 } from 'node:buffer'
import { messageOf } from '../base/errors'
import type { Datatype } from '../settings/subscribe'
import type { IncomingMessage } from './message'

const TEXT_TYPE = /^(text\/(css|html|plain)|application\/xml)$/i
const BINARY_TYPE =
  /^(application\/(octet-stream|pdf|x-gtar|x-gzip|x-tar|zip)|audio\/(aac|ac3|basic|mp4|ogg)|image\/(bmp|gif|jpeg|tiff|png))$/i
const JSON_TYPE = /^application\/json$/i
// A failed parse costs many times more than a good one, so plain words are not even tried.
const MAY_BE_JSON = /^\s*(["[{\d-]|(true|false|null)\s*$)/
const SHORT_PAYLOAD_BYTES = 512
const REPLACEMENT_CHARACTER = '\uFFFD'

export function encodePayload(payload: unknown): Buffer | string {
  if (typeof payload === 'string' || Buffer.isBuffer(payload)) return payload
  if (payload === null || payload === undefined) return ''
  if (typeof payload === 'number' || typeof payload === 'boolean' || typeof payload === 'bigint') {
    return String(payload)
  }
  try {
    const json = JSON.stringify(payload) as string | undefined
    if (json === undefined) throw new Error(`it is a ${typeof payload} with no JSON form`)
    return json
  } catch (cause) {
    const [why] = messageOf(cause).split('\n')
    throw new Error(`The payload cannot be sent as JSON (${why ?? ''}). Send plain data, text or a buffer.`, {
      cause,
    })
  }
}

const parse = (text: string): unknown => JSON.parse(text.startsWith('\uFEFF') ? text.slice(1) : text)

/** Undefined unless it is UTF-8. A short one is decoded first, because that shows most to be valid at no more cost. */
function textOf(payload: Buffer): string | undefined {
  const text = payload.length <= SHORT_PAYLOAD_BYTES ? payload.toString() : undefined
  if (text?.includes(REPLACEMENT_CHARACTER) === false) return text
  return isUtf8(payload) ? (text ?? payload.toString()) : undefined
}

function parseStrictly({ topic, payload }: IncomingMessage): unknown {
  try {
    const text = textOf(payload)
    if (text === undefined) throw new Error('it is not UTF-8 text')
    return parse(text)
  } catch (cause) {
    throw new Error(`The message on ${topic} is not valid JSON: ${messageOf(cause)}`, { cause })
  }
}

function parseIfJson(text: string): unknown {
  try {
    return MAY_BE_JSON.test(text) ? parse(text) : text
  } catch {
    return text
  }
}

function detect(message: IncomingMessage, wantsObjects: boolean): unknown {
  const { payload, properties } = message
  const type = properties?.contentType
  if (type !== undefined) {
    if (TEXT_TYPE.test(type)) return payload.toString()
    if (BINARY_TYPE.test(type)) return Buffer.from(payload)
    if (JSON_TYPE.test(type)) {
      const value = parseStrictly(message)
      return wantsObjects ? value : payload.toString()
    }
  }
  const text = properties?.payloadFormatIndicator ? payload.toString() : textOf(payload)
  if (text === undefined) return Buffer.from(payload)
  return wantsObjects ? parseIfJson(text) : text
}

/** The result shares nothing with the message. Throws where JSON is due and the payload is none. */
export function decodePayload(message: IncomingMessage, datatype: Datatype): unknown {
  switch (datatype) {
    case 'buffer':
      return Buffer.from(message.payload)
    case 'base64':
    case 'utf8':
      return message.payload.toString(datatype)
    case 'json':
      return parseStrictly(message)
    case 'auto':
    case 'auto-detect':
      return detect(message, datatype === 'auto-detect')
  }
}
