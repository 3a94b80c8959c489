// Each table and index is a B-tree of pages, whose cells hold records or point to further pages.
// See https://sqlite.org/fileformat2.html#b_tree_pages
import { PAGE_BYTES } from '../format'
import type { Pages } from './pages'

const FILE_HEADER_BYTES = 100
const AT = { cellCount: 3, lastChild: 8, leafCells: 8, interiorCells: 12 }
const KINDS = new Map([
  [2, { hasRowids: false, isLeaf: false }],
  [5, { hasRowids: true, isLeaf: false }],
  [10, { hasRowids: false, isLeaf: true }],
  [13, { hasRowids: true, isLeaf: true }],
])
// How much of a record stays in its cell. The rest is in a chain of overflow pages.
const MIN_LOCAL_BYTES = Math.floor(((PAGE_BYTES - 12) * 32) / 255) - 23
const MAX_LOCAL_BYTES = { table: PAGE_BYTES - 35, index: Math.floor(((PAGE_BYTES - 12) * 64) / 255) - 23 }
const OVERFLOW_BYTES = PAGE_BYTES - 4
/** By serial type. From 12 on, a type stands for a blob or a text and its length. */
const NUMBER_BYTES = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0]
const [NULL, LONG, REAL, ZERO, FIRST_STRING] = [0, 6, 7, 8, 12]

/** An integer is a bigint and text stays bytes, so that it is written back exactly as it was. */
export type Value = null | number | bigint | Buffer | { text: Buffer }

export interface Cell {
  child?: number
  rowid?: number
  /** Absent in a cell that only points to a page. */
  values?: Value[]
}

export interface BtreePage {
  hasRowids: boolean
  isLeaf: boolean
  /** Those that can be read, in order. The pointer to the last child counts as one. */
  cells: Cell[]
  badCells: number
  overflowPages: number[]
}

/** Throws where the bytes end too soon. */
class Cursor {
  constructor(
    private readonly bytes: Buffer,
    public at = 0,
  ) {}

  take(length: number): Buffer {
    if (!(length >= 0 && this.at + length <= this.bytes.length)) throw new RangeError('It is cut short.')
    return this.bytes.subarray(this.at, (this.at += length))
  }

  varint(): number {
    let value = 0n
    for (let count = 0; count < 8; count++) {
      const byte = this.bytes.readUInt8(this.at++)
      if (count === 0 && byte < 0x80) return byte
      value = (value << 7n) | BigInt(byte & 0x7f)
      if (byte < 0x80) return Number(value)
    }
    return Number(BigInt.asIntN(64, (value << 8n) | BigInt(this.bytes.readUInt8(this.at++))))
  }
}

function readValue(body: Cursor, type: number): Value {
  if (type >= FIRST_STRING) {
    const bytes = body.take(Math.floor((type - FIRST_STRING) / 2))
    return type % 2 === 0 ? bytes : { text: bytes }
  }
  const bytes = body.take(NUMBER_BYTES[type] ?? NaN)
  if (type === NULL) return null
  if (type >= ZERO) return BigInt(type - ZERO)
  if (type === REAL) return bytes.readDoubleBE()
  return type === LONG ? bytes.readBigInt64BE() : BigInt(bytes.readIntBE(0, bytes.length))
}

function readRecord(record: Buffer): Value[] {
  const header = new Cursor(record)
  const headerBytes = header.varint()
  const body = new Cursor(record, headerBytes)
  const values: Value[] = []
  while (header.at < headerBytes) values.push(readValue(body, header.varint()))
  if (values.length === 0 || body.at !== record.length) throw new RangeError('It does not add up.')
  return values
}

function gatherRecord(pages: Pages, page: BtreePage, cell: Cursor, size: number): Buffer {
  const maxLocal = page.hasRowids ? MAX_LOCAL_BYTES.table : MAX_LOCAL_BYTES.index
  if (size <= maxLocal) return cell.take(size)
  if (size > pages.present.length * PAGE_BYTES) throw new RangeError('It is larger than the file.')
  const remainder = MIN_LOCAL_BYTES + ((size - MIN_LOCAL_BYTES) % OVERFLOW_BYTES)
  const local = remainder <= maxLocal ? remainder : MIN_LOCAL_BYTES
  const parts = [cell.take(local)]
  let next = cell.take(4).readUInt32BE()
  for (let left = size - local; left > 0; left -= OVERFLOW_BYTES) {
    const overflow = new Cursor(pages.read(next))
    page.overflowPages.push(next)
    next = overflow.take(4).readUInt32BE()
    parts.push(overflow.take(Math.min(left, OVERFLOW_BYTES)))
  }
  if (next !== 0) throw new RangeError('Its last page is garbled.')
  return Buffer.concat(parts)
}

function readCell(pages: Pages, page: BtreePage, cell: Cursor): Cell {
  const child = page.isLeaf ? undefined : cell.take(4).readUInt32BE()
  if (page.hasRowids && !page.isLeaf) return { child, rowid: cell.varint() }
  const size = cell.varint()
  const rowid = page.hasRowids ? cell.varint() : undefined
  return { child, rowid, values: readRecord(gatherRecord(pages, page, cell, size)) }
}

/** Undefined if it is some other kind of page, or garbled. */
export function readTreePage(pages: Pages, number: number): BtreePage | undefined {
  const bytes = pages.read(number)
  const start = number === 1 ? FILE_HEADER_BYTES : 0
  const kind = KINDS.get(bytes[start] ?? 0)
  if (!kind || bytes.length < start + AT.interiorCells) return undefined
  const pointersAt = start + (kind.isLeaf ? AT.leafCells : AT.interiorCells)
  const pointersEnd = pointersAt + 2 * bytes.readUInt16BE(start + AT.cellCount)
  if (pointersEnd > bytes.length) return undefined
  const page: BtreePage = { ...kind, cells: [], badCells: 0, overflowPages: [] }
  for (let at = pointersAt; at < pointersEnd; at += 2) {
    try {
      if (bytes.readUInt16BE(at) < pointersEnd) throw new RangeError('It points into the header.')
      page.cells.push(readCell(pages, page, new Cursor(bytes, bytes.readUInt16BE(at))))
    } catch {
      page.badCells++
    }
  }
  if (!kind.isLeaf) page.cells.push({ child: bytes.readUInt32BE(start + AT.lastChild) })
  return page
}
