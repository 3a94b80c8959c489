import { median } from '../bench/compare'
import type { Outcome } from './soak'

const MIB = 1024 * 1024
const ALLOWED_GROWTH = 1.1
// A process takes about a minute to reach its working size.
const FEWEST_SAMPLES = 180

export interface Finding {
  text: string
  /** Undefined for what is only told. */
  passed?: boolean
}

const sum = (numbers: number[]): number => numbers.reduce((total, each) => total + each, 0)

function deliveries({ publishers, subscribers }: Outcome): Finding[] {
  return subscribers.map((subscriber) => {
    const missing = publishers.flatMap((from) => subscriber.missingFrom(from).map((n) => `${from.id} ${n}`))
    const repeats = (qos: number): number =>
      sum(
        publishers
          .filter(({ kind }) => Math.min(kind.qos, subscriber.kind.qos) === qos)
          .map((from) => subscriber.repeatsFrom(from)),
      )
    const examples = missing.length > 0 ? ` (${missing.slice(0, 5).join(', ')})` : ''
    return {
      text: `${subscriber.id}: ${missing.length} missing${examples}; repeated: ${repeats(1)} at QoS 1, ${repeats(2)} at QoS 2`,
      passed: missing.length === 0 && repeats(2) === 0,
    }
  })
}

function memory({ residentBytes }: Outcome): Finding {
  const third = Math.max(1, Math.floor(residentBytes.length / 3))
  const [first = 0, middle = 0, last = 0] = [0, 1, 2].map(
    (n) => median(residentBytes.slice(n * third, (n + 1) * third)) / MIB,
  )
  const figures = [first, middle, last].map((mib) => mib.toFixed(1)).join(', ')
  const text = `memory in each third of the ${residentBytes.length} s since the last kill: ${figures} MiB`
  return residentBytes.length < FEWEST_SAMPLES
    ? { text: `${text}; too short to judge` }
    : { text, passed: last <= middle * ALLOWED_GROWTH }
}

/** `faults` are all that the supervisor reported, of which each kill accounts for one. */
export function judge(outcome: Outcome, faults: Error[]): Finding[] {
  const { publishers, retained, tally, kills } = outcome
  const acknowledged = publishers.map((each) => each.acknowledged.length)
  const waiting = sum(publishers.map((each) => each.unacknowledged))
  const expected = publishers.flatMap((each) => [...each.retained])
  const stale = expected.filter(([topic, number]) => (retained.get(topic) ?? 0) < number)
  return [
    { text: [...tally].map(([name, count]) => `${name}: ${count}`).join('; ') },
    {
      text: `${sum(acknowledged)} messages acknowledged, ${sum(publishers.map((each) => each.refused))} refused, ${waiting} never answered`,
      passed: acknowledged.every((count) => count > 0) && waiting === 0,
    },
    ...deliveries(outcome),
    {
      text: `${stale.length} of ${expected.length} retained values missing or out of date`,
      passed: stale.length === 0,
    },
    {
      text: `${faults.length - kills} failures of the broker other than the kills`,
      passed: faults.length === kills,
    },
    memory(outcome),
  ]
}
