import { closeSync, openSync, readSync } from 'node:fs'
import { sizeOf, walOf } from '../database-files'
import { PAGE_BYTES, versionInHeader } from '../format'
import { readWal, type Wal } from './wal'

const HEADER_AT = { pageCount: 28, firstFreeTrunk: 32, freeCount: 36 }
const TRUNK_AT = { next: 0, leafCount: 4, leaves: 8 }
const MAX_LEAVES_OF_TRUNK = (PAGE_BYTES - TRUNK_AT.leaves) / 4
// A file that can shrink has pointer maps: page 2, and then the page after the last that a map describes.
const MAP = { firstPage: 2, entryBytes: 5, entries: Math.floor(PAGE_BYTES / 5), freePage: 2 }
const NO_WAL: Wal = { offsets: new Map(), pageCount: undefined, isDamaged: false }

export interface SparePages {
  /** Those that hold no row that still exists, though they may hold deleted ones. */
  numbers: Set<number>
  isComplete: boolean
}

const openIfAny = (file: string): number | undefined => (sizeOf(file) ? openSync(file, 'r') : undefined)

/** The pages of a damaged database as of its last commit, each from the WAL or else from the file. */
export class Pages {
  readonly wal: Wal
  /** Undefined if the header is lost. */
  readonly version: number | undefined
  /** How many there should be. */
  readonly count: number
  /** The numbers of those that there are. */
  readonly present: number[]
  private readonly fileDescriptor: number | undefined
  private readonly walDescriptor: number | undefined

  constructor(file: string) {
    this.wal = sizeOf(walOf(file)) ? readWal(walOf(file)) : NO_WAL
    this.fileDescriptor = openIfAny(file)
    this.walDescriptor = openIfAny(walOf(file))
    const first = this.read(1)
    this.version = versionInHeader(first)
    const inFile = Math.ceil((sizeOf(file) ?? 0) / PAGE_BYTES)
    const inHeader = this.version === undefined ? 0 : first.readUInt32BE(HEADER_AT.pageCount)
    this.count = this.wal.pageCount ?? Math.max(inFile, inHeader)
    const numbers = new Set([
      ...Array.from({ length: inFile }, (_, at) => at + 1),
      ...this.wal.offsets.keys(),
    ])
    this.present = [...numbers].filter((number) => number <= this.count)
  }

  /** Short or empty where the file ends, or the disk cannot read it. */
  read(number: number): Buffer {
    const inWal = this.wal.offsets.get(number)
    const descriptor = inWal === undefined ? this.fileDescriptor : this.walDescriptor
    const page = Buffer.allocUnsafe(PAGE_BYTES)
    try {
      if (descriptor === undefined || number < 1) return Buffer.alloc(0)
      return page.subarray(0, readSync(descriptor, page, 0, PAGE_BYTES, inWal ?? (number - 1) * PAGE_BYTES))
    } catch {
      return Buffer.alloc(0)
    }
  }

  spare(hasPointerMaps: boolean): SparePages {
    const spare = this.freeList()
    if (!hasPointerMaps) return spare
    let hasAllMaps = true
    for (const number of this.present) {
      const entry = (number - MAP.firstPage) % (MAP.entries + 1)
      if (entry < 0) continue
      const kind = entry === 0 ? MAP.freePage : this.read(number - entry)[(entry - 1) * MAP.entryBytes]
      if (kind === MAP.freePage && (entry === 0 || !spare.isComplete)) spare.numbers.add(number)
      hasAllMaps &&= Boolean(kind)
    }
    return { ...spare, isComplete: spare.isComplete || hasAllMaps }
  }

  close(): void {
    for (const descriptor of [this.fileDescriptor, this.walDescriptor]) {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }

  private freeList(): SparePages {
    const numbers = new Set<number>()
    if (this.version === undefined) return { numbers, isComplete: false }
    const header = this.read(1)
    for (let number = header.readUInt32BE(HEADER_AT.firstFreeTrunk); number !== 0 && !numbers.has(number);) {
      numbers.add(number)
      const trunk = this.read(number)
      if (trunk.length < PAGE_BYTES || trunk.readUInt32BE(TRUNK_AT.leafCount) > MAX_LEAVES_OF_TRUNK) break
      for (let leaf = 0; leaf < trunk.readUInt32BE(TRUNK_AT.leafCount); leaf++) {
        numbers.add(trunk.readUInt32BE(TRUNK_AT.leaves + leaf * 4))
      }
      number = trunk.readUInt32BE(TRUNK_AT.next)
    }
    return { numbers, isComplete: numbers.size === header.readUInt32BE(HEADER_AT.freeCount) }
  }
}
