import type { Connection } from '../connection'
import type { ConnectionOptions } from '../options'

/** What a group of nodes connects to. The `connect` and `disconnect` actions change it for all of them. */
export interface ConnectionTarget {
  /** Of the connection node or broker node. */
  readonly id: string
  options: ConnectionOptions
}

/** Why a member leaves the pool: its node is gone, or all flows are stopping. */
export type LeaveReason = 'removed' | 'shutdown'

/** A node's place in the pool. It outlives a deploy, for the node that comes with the same id. */
export interface Member {
  readonly connection: Connection | undefined
  moveTo(connection: Connection): void
  leave(why: LeaveReason): void
  /** After `leave`, and after its connection has closed if nobody else uses that. */
  finish(): Promise<void>
}
