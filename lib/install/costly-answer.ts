import { isWithin } from '../base/clock'
import { messageOf } from '../base/errors'
import type { CheckOptions } from './software'

const HOUR_MS = 60 * 60_000
const KEEP_ANSWER_MS = 6 * HOUR_MS
const KEEP_FAILURE_MS = HOUR_MS

interface Answer<Value> {
  value?: Value
  problem?: string
}

/** An answer that takes a package manager seconds of a small machine's time, so periodic checks reuse it. */
export class CostlyAnswer<Value> {
  private kept: { key: string; answer: Answer<Value>; at: number } | undefined

  /** `key` holds whatever, when it changes, makes the question worth asking again. */
  async get(key: string, options: CheckOptions, ask: () => Promise<Value>): Promise<Answer<Value>> {
    const { kept } = this
    const keepMs = kept?.answer.problem ? KEEP_FAILURE_MS : KEEP_ANSWER_MS
    if (options.periodic && kept?.key === key && isWithin(keepMs, kept.at)) return kept.answer
    const answer: Answer<Value> = await ask().then(
      (value) => ({ value }),
      (error: unknown) => ({ problem: messageOf(error) }),
    )
    options.signal.throwIfAborted()
    this.kept = { key, answer, at: Date.now() }
    return answer
  }
}
