import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Node, NodeStatus } from 'node-red'
import type { Connection } from '../../../lib/client/connection'
import type { Member } from '../../../lib/client/pool/member'
import { toError } from '../../../lib/base/errors'
import { onClose } from '../handlers'
import type { Runtime } from '../runtime'
import { connect, disconnect } from './actions'
import type { ClientNodes, Target } from './clients'
import { faultStatus, StatusDisplay } from './status'

export interface ClientRuntime extends Runtime {
  clients: ClientNodes
}

/** Runs a node's set-up. If that throws, the node shows why, reports it, and fails every input with it. */
export function setUpOrFail({ deploys }: Runtime, node: Node, setUp: () => void): void {
  try {
    setUp()
  } catch (thrown) {
    const error = toError(thrown)
    node.status(faultStatus(error))
    // By then Catch nodes exist, and an error reaches them only with a message beside it.
    deploys.whenSettled(() => node.error(error, {}))
    node.on('input', (_msg, _send, done) => done(error))
  }
}

/** What in and out nodes have in common: a seat in the pool, a status, and the actions that steer a connection. */
export class ClientNode<Kind extends Member> {
  readonly member: Kind
  readonly display: StatusDisplay
  /** Set while its broker node is missing. */
  fault: Error | undefined

  constructor(
    private readonly runtime: ClientRuntime,
    node: Node,
    readonly target: Target,
    takeSeat: (moved: () => void) => Kind,
    describe: (member: Kind, connection: Connection) => NodeStatus,
  ) {
    const { clients } = runtime
    this.display = new StatusDisplay(node, (connection) =>
      this.fault ? faultStatus(this.fault) : describe(this.member, connection),
    )
    this.member = takeSeat(() => this.display.follow(this.member.connection))
    const unwatch = clients.watchDeploys(() => {
      const fault = clients.faultOf(target)
      if (fault && !this.fault) node.error(fault, {})
      this.fault = fault
      this.display.follow(this.member.connection)
    })
    onClose(node, async (removed) => {
      unwatch()
      this.display.follow(undefined)
      // Node-RED takes a turn to pass a message along a wire, and gives a closed node no more input.
      await nextTurn()
      await clients.closed(node, target, removed)
    })
  }

  /** Throws if the node has none that could ever connect. */
  get connection(): Connection {
    if (this.fault) throw this.fault
    if (!this.member.connection) throw new Error('The node is closing.')
    return this.member.connection
  }

  connect(overrides: unknown): Promise<void> {
    const { RED, clients } = this.runtime
    return connect(RED, clients.pool, this.target, this.connection, overrides)
  }

  async disconnect(): Promise<void> {
    if (this.member.connection) await disconnect(this.runtime.clients.pool, this.target)
  }
}
