// A write-ahead log is a header, then frames, each with a header and a new version of one page. The frames
// that count carry the log's salt, and a checksum that continues from the frame before.
// See https://sqlite.org/fileformat2.html#walformat
import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { PAGE_BYTES } from '../format'

const HEADER_BYTES = 32
const HEADER_AT = { salt: 16, checksum: 24 }
const FRAME_AT = { pageNumber: 0, pageCount: 4, salt: 8, checksum: 16, page: 24 }
const FRAME_BYTES = FRAME_AT.page + PAGE_BYTES
// WebAssembly is little-endian on every machine, and this is how a log says that its checksums are.
const MAGIC = 0x377f0682

export interface Wal {
  /** Where in the log the last committed version of each page is, by its number. */
  offsets: Map<number, number>
  /** The size of the database after the last commit. */
  pageCount: number | undefined
  /** SQLite would ignore commits that are in it. A torn end is no damage, because every crash can leave one. */
  isDamaged: boolean
}

type Checksum = [number, number]

function continueChecksum([first, second]: Checksum, view: DataView, from: number, to: number): Checksum {
  for (let at = from; at < to; at += 8) {
    first = (first + view.getInt32(at, true) + second) | 0
    second = (second + view.getInt32(at + 4, true) + first) | 0
  }
  return [first, second]
}

const checksumAt = (view: DataView, at: number): Checksum => [view.getInt32(at), view.getInt32(at + 4)]
const isSame = (one: Checksum, other: Checksum): boolean => one[0] === other[0] && one[1] === other[1]

function readFrames(descriptor: number): Wal {
  const view = new DataView(new ArrayBuffer(FRAME_BYTES))
  const { size } = fstatSync(descriptor)
  readSync(descriptor, view, 0, HEADER_BYTES, 0)
  const headerChecksum = checksumAt(view, HEADER_AT.checksum)
  const hasHeader =
    view.getUint32(0) === MAGIC &&
    isSame(continueChecksum([0, 0], view, 0, HEADER_AT.checksum), headerChecksum)
  const wal: Wal = { offsets: new Map(), pageCount: undefined, isDamaged: !hasHeader && size > HEADER_BYTES }
  let salt = hasHeader ? view.getBigUint64(HEADER_AT.salt) : undefined
  // Undefined after a header that is lost. The next frame cannot be checked then, and its salt has to do.
  let previous = hasHeader ? headerChecksum : undefined
  let hasSkipped = false
  const uncommitted = new Map<number, number>()

  for (let at = HEADER_BYTES; at + FRAME_BYTES <= size; at += FRAME_BYTES) {
    readSync(descriptor, view, 0, FRAME_BYTES, at)
    const [pageNumber, pageCount] = [view.getUint32(FRAME_AT.pageNumber), view.getUint32(FRAME_AT.pageCount)]
    const stored = checksumAt(view, FRAME_AT.checksum)
    const start = previous && continueChecksum(previous, view, 0, FRAME_AT.salt)
    const follows = start && isSame(continueChecksum(start, view, FRAME_AT.page, FRAME_BYTES), stored)
    if (follows && pageNumber !== 0) salt ??= view.getBigUint64(FRAME_AT.salt)
    const belongs = view.getBigUint64(FRAME_AT.salt) === salt
    previous = belongs || salt === undefined ? stored : undefined
    if (!belongs || follows === false || pageNumber === 0) {
      hasSkipped = true
      continue
    }
    uncommitted.set(pageNumber, at + FRAME_AT.page)
    if (pageCount === 0) continue
    for (const [number, offset] of uncommitted) wal.offsets.set(number, offset)
    uncommitted.clear()
    wal.pageCount = pageCount
    wal.isDamaged ||= hasSkipped
  }
  return wal
}

/** Unlike SQLite, it reads on past a frame that is garbled. */
export function readWal(file: string): Wal {
  const descriptor = openSync(file, 'r')
  try {
    return readFrames(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
