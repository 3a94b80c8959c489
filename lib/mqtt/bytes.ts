/**
 * Bytes as a string with one character for each. Unlike a Buffer it is cheap to make and to join, and it keeps
 * no socket's read buffer alive. Write it with the encoding `latin1`.
 */
export type ByteString = string

export const toBuffer = (bytes: ByteString): Buffer => Buffer.from(bytes, 'latin1')

export function toByteString(bytes: Uint8Array): ByteString {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1')
}

export function encodeUtf8(text: string): ByteString {
  return Buffer.byteLength(text) === text.length ? text : toByteString(Buffer.from(text))
}

export const decodeUtf8 = (bytes: ByteString): string => toBuffer(bytes).toString()

export const uint16 = (value: number): ByteString => String.fromCharCode(value >> 8, value & 0xff)

export const uint32 = (value: number): ByteString => uint16(value >>> 16) + uint16(value & 0xffff)

/** A Variable Byte Integer: seven bits to a byte, the lowest first. */
export function varInt(value: number): ByteString {
  if (value < 0x80) return String.fromCharCode(value)
  return String.fromCharCode((value & 0x7f) | 0x80) + varInt(value >>> 7)
}

/** Binary Data, or a UTF-8 string that has been encoded. */
export const withLength = (bytes: ByteString): ByteString => uint16(bytes.length) + bytes

/** A UTF-8 Encoded String, with its length. */
export const encodeText = (text: string): ByteString => withLength(encodeUtf8(text))
