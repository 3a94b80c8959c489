/** A queue whose `shift` stays quick at any length, which an array's does not. */
export class Fifo<Item> {
  private items: (Item | undefined)[] = []
  private head = 0

  get length(): number {
    return this.items.length - this.head
  }

  push(item: Item): void {
    this.items.push(item)
  }

  peek(): Item | undefined {
    return this.items[this.head]
  }

  shift(): Item | undefined {
    if (this.length === 0) return undefined
    const item = this.peek()
    this.items[this.head++] = undefined
    if (this.head > 1024 && this.head * 2 >= this.items.length) {
      this.items = this.items.slice(this.head)
      this.head = 0
    }
    return item
  }

  [Symbol.iterator](): Iterator<Item> {
    return (this.items.slice(this.head) as Item[]).values()
  }
}
