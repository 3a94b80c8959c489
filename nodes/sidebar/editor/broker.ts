import { brokerPath, get, post } from '../../shared/editor/admin-api'
import type { BrokerSummary, TimedStats } from '../broker-routes'

/** The broker that the sidebar shows: its routes, and the latest that is known of it. */
export class ShownBroker {
  stats: TimedStats | undefined

  constructor(
    public summary: BrokerSummary,
    /** Aborted when another broker is picked. */
    readonly signal: AbortSignal,
    /** Asks for a new summary. */
    readonly refresh: () => void,
  ) {}

  get address(): string {
    return this.summary.addresses[0] ?? this.summary.name
  }

  get<Reply>(route: string, query?: object): Promise<Reply> {
    return get(brokerPath(this.summary.id, route), query)
  }

  post<Reply>(route: string, body: object): Promise<Reply> {
    return post(brokerPath(this.summary.id, route), body)
  }
}
