// The facts about a revocation list that Node.js cannot tell. The layouts are in RFC 5280, sections 4.1 and 5.1.
import type { X509Certificate } from 'node:crypto'
import type { Period } from './validity'

const TAGS = { sequence: 0x30, utcTime: 0x17, generalizedTime: 0x18 }
const LONG_LENGTH = 0x80

interface Element {
  tag: number
  content: Buffer
}

function elementsIn(der: Buffer): Element[] {
  const elements: Element[] = []
  for (let at = 0; at < der.length;) {
    const first = der.readUInt8(at + 1)
    const lengthBytes = first < LONG_LENGTH ? 0 : first - LONG_LENGTH
    const start = at + 2 + lengthBytes
    const end = start + (lengthBytes === 0 ? first : der.readUIntBE(at + 2, lengthBytes))
    elements.push({ tag: der.readUInt8(at), content: der.subarray(start, end) })
    at = end
  }
  return elements
}

function firstIn(der: Buffer): Buffer {
  return elementsIn(der)[0]?.content ?? Buffer.alloc(0)
}

function timeOf({ tag, content }: Element): number {
  const digits = content.toString('latin1')
  const century = tag === TAGS.generalizedTime ? '' : digits < '50' ? '20' : '19'
  return Date.parse((century + digits).replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)/, '$1-$2-$3T$4:$5:'))
}

/** The fields of the signed part of a certificate or list, of the given types. */
function signedFields(der: Buffer, ...tags: number[]): Element[] {
  return elementsIn(firstIn(firstIn(der))).filter(({ tag }) => tags.includes(tag))
}

/** The list must be one that OpenSSL has accepted. It never expires if it names no next update. */
export function periodOfList(list: Buffer): Period {
  const [startsAt = 0, expiresAt = Infinity] = signedFields(list, TAGS.utcTime, TAGS.generalizedTime).map(
    timeOf,
  )
  return { startsAt, expiresAt }
}

/** Whether the list names this authority as its issuer. */
export function isListOf(list: Buffer, authority: X509Certificate): boolean {
  const [, issuer] = signedFields(list, TAGS.sequence)
  const [, , , subject] = signedFields(authority.raw, TAGS.sequence)
  return issuer !== undefined && subject?.content.equals(issuer.content) === true
}
