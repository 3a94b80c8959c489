import * as v from 'valibot'
import type { Connection } from '../../lib/client/connection'
import type { Subscriber } from '../../lib/client/pool/subscriber'
import { parseFields } from '../../lib/settings/fields'
import {
  subscriptionFault,
  subscriptionFields,
  type Datatype,
  type SubscribeSettings,
} from '../../lib/settings/subscribe'

const requestSchema = v.object(subscriptionFields)

type Listed = Record<string, unknown> & { topic: string }

/** Reads `msg.topic`: a filter, an object with a `topic`, or an array of either. */
function readTopics(given: unknown): Listed[] {
  return [given].flat().map((entry: unknown) => {
    const fields = (typeof entry === 'string' ? { topic: entry } : entry) as
      Partial<Listed> | null | undefined
    if (typeof fields?.topic !== 'string') {
      throw new Error('msg.topic must be a filter, an object with a "topic", or an array of those.')
    }
    const fault = subscriptionFault(fields.topic)
    if (fault) throw new Error(`The filter "${fields.topic.slice(0, 200)}" ${fault}.`)
    return { ...fields, topic: fields.topic }
  })
}

/** The subscriptions that messages have asked an in node for. */
export class DynamicSubscriptions {
  private readonly entries = new Map<string, { listed: Listed; datatype: Datatype }>()

  constructor(
    private readonly subscriber: Subscriber,
    private readonly node: Pick<SubscribeSettings, 'datatype' | 'rapEmbedded'>,
  ) {}

  list(): Listed[] {
    return [...this.entries.values()].map(({ listed }) => ({ ...listed }))
  }

  datatypeOf(filter: string): Datatype {
    return this.entries.get(filter)?.datatype ?? this.node.datatype
  }

  /** Takes all or, if one is malformed, none. While connected it waits for the broker, and throws a refusal. */
  async subscribe(given: unknown, connection: Connection): Promise<void> {
    const { state, options } = connection
    const isMqtt5 = (state.name === 'connected' ? state.handshake : options).protocolVersion === 5
    const requests = readTopics(given).map((fields) => ({
      fields,
      ...parseFields(requestSchema, { ...fields, datatype: fields.datatype ?? this.node.datatype }, 'option'),
    }))
    for (const { fields, topic: filter, datatype, qos, nl, rap, rh } of requests) {
      this.entries.set(filter, { listed: { ...fields, qos, ...(isMqtt5 && { rh, rap }) }, datatype })
      this.subscriber.subscribe({ filter, qos, nl, rap, rapEmbedded: this.node.rapEmbedded, rh })
    }
    // A microtask later, so that a burst of actions is planned as one.
    await Promise.resolve()
    await connection.subscribed()
    for (const { topic } of requests) {
      const outcome = this.subscriber.outcomeOf(topic)
      if (outcome && 'refused' in outcome) throw outcome.refused
    }
  }

  /** `true` stands for all. */
  unsubscribe(given: unknown): void {
    const filters = given === true ? [...this.entries.keys()] : readTopics(given).map(({ topic }) => topic)
    for (const filter of filters) if (this.entries.delete(filter)) this.subscriber.unsubscribe(filter)
  }
}
