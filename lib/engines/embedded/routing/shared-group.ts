import { lowerQos } from '../../../mqtt/message'
import type { StoredMessage } from '../store/stored-message'
import type { Recipient } from './recipient'

/** Lower is better: free to take it now, then connected, then away. Infinity if it cannot have the message. */
function rank({ session: { queue }, qos: granted, identifiers }: Recipient, message: StoredMessage): number {
  const qos = lowerQos(granted, message.qos)
  if (!queue.permissions.canRead(message.topic) || (qos === 0 && !queue.writer)) return Infinity
  if (queue.writer?.takes(message, identifiers) === false) return 4
  if (queue.isOpenFor(qos)) return 0
  const backlogRank = 1 - 1 / (2 + queue.waitingCount)
  return (queue.writer ? 1 : 2) + backlogRank
}

/** The sessions of one Shared Subscription. They take turns, and one that is behind or away is passed over. */
export class SharedGroup {
  members: Recipient[] = []
  private next = 0

  choose(message: StoredMessage): Recipient | undefined {
    const { members } = this
    let best = -1
    let bestRank = Infinity
    for (let count = 0; count < members.length && bestRank > 0; count++) {
      const index = (this.next + count) % members.length
      const member = members[index]
      const memberRank = member ? rank(member, message) : Infinity
      if (memberRank >= bestRank) continue
      best = index
      bestRank = memberRank
    }
    if (best === -1) return undefined
    this.next = best + 1
    return members[best]
  }
}
