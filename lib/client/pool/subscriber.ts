import { isDeepStrictEqual } from 'node:util'
import type { Connection } from '../connection'
import type { IncomingMessage } from '../message'
import type { SubscribeResult, Subscription, SubscriptionRequest } from '../subscriptions/subscription'
import type { LeaveReason, Member } from './member'

export interface SubscriberListener {
  message(message: IncomingMessage, wildcards: string[], filter: string): void
  answered(outcome: SubscribeResult): void
}

/** The subscriptions of one in node. */
export class Subscriber implements Member {
  connection: Connection | undefined
  listener: SubscriberListener | undefined
  private readonly entries = new Map<string, { request: SubscriptionRequest; subscription?: Subscription }>()

  /** One for each filter. It is undefined until the broker has answered. */
  get outcomes(): (SubscribeResult | undefined)[] {
    return [...this.entries.values()].map(({ subscription }) => subscription?.outcome)
  }

  outcomeOf(filter: string): SubscribeResult | undefined {
    return this.entries.get(filter)?.subscription?.outcome
  }

  /** Leaves untouched what is already as asked, so that it neither misses a message nor gets one again. */
  keepOnly(requests: SubscriptionRequest[]): void {
    for (const [filter, { request }] of this.entries) {
      if (!requests.some((wanted) => isDeepStrictEqual(wanted, request))) this.unsubscribe(filter)
    }
    for (const request of requests) if (!this.entries.has(request.filter)) this.subscribe(request)
  }

  subscribe(request: SubscriptionRequest): void {
    const { filter } = request
    this.unsubscribe(filter)
    const subscription = this.connection?.subscribe(request, {
      message: (message, wildcards) => {
        this.listener?.message(message, wildcards, filter)
        return undefined
      },
      answered: (outcome) => this.listener?.answered(outcome),
    })
    this.entries.set(filter, { request, subscription })
  }

  unsubscribe(filter: string): void {
    const subscription = this.entries.get(filter)?.subscription
    if (subscription) this.connection?.unsubscribe(subscription)
    this.entries.delete(filter)
  }

  moveTo(connection: Connection): void {
    const requests = [...this.entries.values()].map(({ request }) => request)
    this.keepOnly([])
    this.connection = connection
    for (const request of requests) this.subscribe(request)
  }

  leave(why: LeaveReason): void {
    if (why === 'removed' || this.connection?.options.autoUnsubscribe) this.keepOnly([])
    this.connection = this.listener = undefined
  }

  finish(): Promise<void> {
    return Promise.resolve()
  }
}
