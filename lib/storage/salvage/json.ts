function firstObjectIn(text: string): unknown[] {
  for (let end = text.indexOf('}'); end >= 0; end = text.indexOf('}', end + 1)) {
    try {
      return [JSON.parse(text.slice(0, end + 1))]
    } catch {
      // That brace closes something inside it.
    }
  }
  return []
}

/** The objects in damaged JSON that are still whole, and whose first key is this word. */
export function wholeObjectsIn(text: string, firstKey: string): unknown[] {
  const start = new RegExp(`(?=\\{\\s*"${firstKey}"\\s*:)`)
  return text
    .split(start)
    .filter((piece) => start.test(piece))
    .flatMap(firstObjectIn)
}
