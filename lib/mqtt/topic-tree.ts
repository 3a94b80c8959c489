// Measured on a 64-bit Node.js. A level that has children needs a Map.
const LEVEL_BYTES = 110
const BRANCH_BYTES = 190

class Level<Value> {
  value: Value | undefined = undefined
  children: Map<string, Level<Value>> | undefined = undefined
}

function collectAll<Value>(level: Level<Value>, found: Value[]): void {
  if (level.value !== undefined) found.push(level.value)
  if (level.children) for (const child of level.children.values()) collectAll(child, found)
}

/** Values by topic or by filter, one level at a time, so that a search costs only as much as it finds. */
export class TopicTree<Value> {
  /** Roughly what its levels take up, without the values. */
  memoryBytes = 0
  private readonly root = new Level<Value>()

  get(path: string): Value | undefined {
    let level: Level<Value> | undefined = this.root
    for (const name of path.split('/')) level = level?.children?.get(name)
    return level?.value
  }

  /** Returns the value that was there before. */
  set(path: string, value: Value): Value | undefined {
    let level = this.root
    for (const name of path.split('/')) {
      level = level.children?.get(name) ?? this.addLevel(level, name)
    }
    const previous = level.value
    level.value = value
    return previous
  }

  /** Returns the value that was there. */
  delete(path: string): Value | undefined {
    const names = path.split('/')
    const prune = (level: Level<Value>, depth: number): Value | undefined => {
      const name = names[depth]
      if (name === undefined) {
        const { value } = level
        level.value = undefined
        return value
      }
      const child = level.children?.get(name)
      if (!child) return undefined
      const value = prune(child, depth + 1)
      if (child.value === undefined && !child.children) this.deleteLevel(level, name)
      return value
    }
    return prune(this.root, 0)
  }

  all(): Value[] {
    const found: Value[] = []
    collectAll(this.root, found)
    return found
  }

  /** In a tree of topics: the values of those that a filter matches. */
  matchedBy(filter: string): Value[] {
    const patterns = filter.split('/')
    const found: Value[] = []
    const visit = (level: Level<Value>, depth: number): void => {
      const pattern = patterns[depth]
      if (level.value !== undefined && (pattern === undefined || pattern === '#')) found.push(level.value)
      if (pattern === undefined || !level.children) return
      if (pattern !== '+' && pattern !== '#') {
        const child = level.children.get(pattern)
        if (child) visit(child, depth + 1)
        return
      }
      for (const [name, child] of level.children) {
        // [MQTT-4.7.2-1] A filter that starts with a wildcard does not match topics that start with $.
        if (depth === 0 && name.startsWith('$')) continue
        if (pattern === '#') collectAll(child, found)
        else visit(child, depth + 1)
      }
    }
    visit(this.root, 0)
    return found
  }

  /** In a tree of filters: the values of those that match a topic. This runs for every message. */
  matching(topic: string): Value[] {
    const found: Value[] = []
    this.collectMatching(this.root, topic, 0, found)
    return found
  }

  private addLevel(parent: Level<Value>, name: string): Level<Value> {
    const level = new Level<Value>()
    this.memoryBytes += LEVEL_BYTES + name.length + (parent.children ? 0 : BRANCH_BYTES)
    ;(parent.children ??= new Map()).set(name, level)
    return level
  }

  private deleteLevel(parent: Level<Value>, name: string): void {
    parent.children?.delete(name)
    if (parent.children?.size === 0) parent.children = undefined
    this.memoryBytes -= LEVEL_BYTES + name.length + (parent.children ? 0 : BRANCH_BYTES)
  }

  private collectMatching(
    { value, children }: Level<Value>,
    topic: string,
    at: number,
    found: Value[],
  ): void {
    const consumed = at > topic.length
    const wildcardsApply = at > 0 || !topic.startsWith('$')
    const rest = wildcardsApply ? children?.get('#')?.value : undefined
    if (rest !== undefined) found.push(rest)
    if (consumed && value !== undefined) found.push(value)
    if (consumed || !children) return
    const slash = topic.indexOf('/', at)
    const end = slash === -1 ? topic.length : slash
    const exact = children.get(topic.slice(at, end))
    if (exact) this.collectMatching(exact, topic, end + 1, found)
    const any = wildcardsApply ? children.get('+') : undefined
    if (any) this.collectMatching(any, topic, end + 1, found)
  }
}
