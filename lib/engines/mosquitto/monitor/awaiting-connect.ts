import type { RemoteAddress } from './log-lines'

const MAX_ARRIVALS = 20_000
// Mosquitto waits 90 s for a CONNECT packet, and logs no end for some connections that never send one.
const FORGET_AFTER_MS = 120_000
const RECENT_MS = 2_000

interface NewConnection {
  peer: RemoteAddress
  listenerPort: number
  at: number
  /** Only a guess, so it can still log in. */
  hasFailed?: boolean
}

export const keyOf = ({ address, port }: RemoteAddress): string => `${address} ${port}`

/** Connections that have not logged in yet, oldest first. */
export class AwaitingConnect {
  private readonly waiting = new Map<string, NewConnection>()

  add(peer: RemoteAddress, listenerPort: number): void {
    const now = performance.now()
    this.claim(peer)
    for (const [key, { at }] of this.waiting) {
      if (now - at < FORGET_AFTER_MS && this.waiting.size < MAX_ARRIVALS) break
      this.waiting.delete(key)
    }
    this.waiting.set(keyOf(peer), { peer, listenerPort, at: now })
  }

  /** Returns the port that it came in by. */
  claim(peer: RemoteAddress): number | undefined {
    const newConnection = this.waiting.get(keyOf(peer))
    this.waiting.delete(keyOf(peer))
    return newConnection?.listenerPort
  }

  /** 2.0 does not say which connection failed. Its address is known if all recent ones share it. */
  claimFailed(): RemoteAddress | undefined {
    const since = performance.now() - RECENT_MS
    const [first, ...others] = [...this.waiting.values()].filter(
      ({ at, hasFailed }) => at > since && !hasFailed,
    )
    if (!first) return undefined
    first.hasFailed = true
    return others.every(({ peer }) => peer.address === first.peer.address) ? first.peer : undefined
  }
}
