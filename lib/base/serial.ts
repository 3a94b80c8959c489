/** Runs tasks one at a time, in the order given. A task that fails does not stop the next. */
export class Serial {
  private last: Promise<unknown> = Promise.resolve()

  run<Result>(task: () => Result | Promise<Result>): Promise<Result> {
    const result = this.last.then(task)
    this.last = result.catch(() => undefined)
    return result
  }
}
