// Rows are found by walking each tree from its root. Below a lost page, the rest of a tree is still in the file,
// but so are freed pages with rows that were deleted. So a page that no tree leads to is taken only if it is not
// known to be free, and only for a tree that lacks a branch with such rows.
import type { Pages, SparePages } from './pages'
import { readTreePage, type Cell, type BtreePage, type Value } from './tree-page'

export interface Btree {
  root: number
  /** False for an index, and for a table WITHOUT ROWID. */
  hasRowids: boolean
  columnCount: number
  /** Absent for an index, whose entries are only counted. */
  take?: (values: Value[], rowid: number | undefined) => void
}

/** A place in a tree, with the rowids that belong below it. */
interface Branch {
  depth: number
  after: number
  upTo: number
}

export interface FoundPages {
  rows: number
  badRows: number
  leaves: number
  leafDepth: number | undefined
  gaps: Branch[]
  /** Those of `rows` that no path from the root leads to. */
  detachedRows: number
}

const WHOLE_TREE: Branch = { depth: 0, after: -Infinity, upTo: Infinity }
// SQLite's own limit.
const MAX_DEPTH = 20

/** The gaps that may have had pages below them. */
export function lostBranches({ gaps, leafDepth = Infinity }: FoundPages): Branch[] {
  return gaps.filter(({ depth }) => depth < leafDepth)
}

function fits(tree: Btree, page: BtreePage): boolean {
  const records = page.cells.flatMap(({ values }) => (values ? [values] : []))
  // An index ends with a rowid, which may be all that tells it from a table of the same width.
  const fitting = (values: Value[]): boolean =>
    values.length === tree.columnCount && (tree.take !== undefined || typeof values.at(-1) === 'bigint')
  return page.hasRowids === tree.hasRowids && (records.length === 0 || records.some(fitting))
}

export class TreeReader {
  readonly findings = new Map<Btree, FoundPages>()
  /** The pages whose purpose is known. */
  readonly understood = new Set<number>()

  constructor(private readonly pages: Pages) {}

  walk(tree: Btree): void {
    const found = { rows: 0, badRows: 0, leaves: 0, leafDepth: undefined, gaps: [], detachedRows: 0 }
    this.findings.set(tree, found)
    this.descend(tree, found, tree.root, WHOLE_TREE)
  }

  /** Once every tree has been walked. Indexes come first, so that no table is given their entries. */
  gatherDetached(spare: SparePages): void {
    // With a gap in the WAL, a tree may look whole and yet be an old version that lacks its newest pages.
    const broken = [...this.findings]
      .map(([tree, found]) => ({
        tree,
        found,
        branches: this.pages.wal.isDamaged ? [WHOLE_TREE] : lostBranches(found),
      }))
      .filter(({ branches }) => branches.length > 0)
      .sort((one, other) => Number(Boolean(one.tree.take)) - Number(Boolean(other.tree.take)))
    for (const number of this.pages.present) {
      if (number === 1 || this.understood.has(number) || spare.numbers.has(number)) continue
      const page = readTreePage(this.pages, number)
      if (!page) continue
      this.understand(number, page)
      const owner = broken.find(({ tree }) => fits(tree, page))
      if (!owner) continue
      const { tree, found, branches } = owner
      const wanted = page.cells.filter(({ rowid = 0 }) =>
        branches.some(({ after, upTo }) => rowid > after && rowid <= upTo),
      )
      found.detachedRows += this.takeRows(tree, found, wanted)
      if (wanted.length > 0 && page.isLeaf) found.badRows += page.badCells
    }
  }

  private descend(tree: Btree, found: FoundPages, number: number, branch: Branch): void {
    const mayRead = !this.understood.has(number) && branch.depth <= MAX_DEPTH
    const page = mayRead ? readTreePage(this.pages, number) : undefined
    if (!page || !fits(tree, page)) {
      found.gaps.push(branch)
      return
    }
    this.understand(number, page)
    this.takeRows(tree, found, page.cells)
    if (page.isLeaf) {
      found.leaves++
      found.leafDepth = branch.depth
      found.badRows += page.badCells
      return
    }
    if (page.badCells > 0) found.gaps.push(branch)
    let { after } = branch
    for (const { child = 0, rowid } of page.cells) {
      this.descend(tree, found, child, { depth: branch.depth + 1, after, upTo: rowid ?? branch.upTo })
      after = rowid ?? after
    }
  }

  private understand(number: number, { overflowPages }: BtreePage): void {
    this.understood.add(number)
    for (const overflowPage of overflowPages) this.understood.add(overflowPage)
  }

  private takeRows(tree: Btree, found: FoundPages, cells: Cell[]): number {
    const before = found.rows
    for (const { values, rowid } of cells) {
      if (values?.length === tree.columnCount) {
        found.rows++
        tree.take?.(values, rowid)
      } else if (values) {
        found.badRows++
      }
    }
    return found.rows - before
  }
}
