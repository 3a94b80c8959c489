import type { Node, NodeAPI, NodeDef, NodeStatus } from 'node-red'
import type { Connection } from '../../lib/client/connection'
import type { Publisher } from '../../lib/client/pool/publisher'
import { toError } from '../../lib/base/errors'
import { parsePublishSettings } from '../../lib/settings/publish'
import { statusReport, unknownAction } from '../shared/client/actions'
import { ClientNode, setUpOrFail, type ClientRuntime } from '../shared/client/client-node'
import { connectionStatus, faultStatus } from '../shared/client/status'
import type { FlowMessage } from '../shared/handlers'
import { brief } from '../shared/status-text'
import { messageReader } from './outgoing-message'

const ACTIONS = ['connect', 'disconnect', 'getStatus']
// So many may simply be on their way, and a number that flickers says nothing.
const UNREMARKABLE_DEPTH = 20

function describe(RED: NodeAPI, { fault, delay, queued }: Publisher, { state }: Connection): NodeStatus {
  let status = fault ? faultStatus(fault) : connectionStatus(RED, state)
  if (delay !== undefined && status.fill === 'green')
    status = { fill: 'yellow', shape: 'dot', text: brief(delay) }
  if (queued <= (state.name === 'connected' ? UNREMARKABLE_DEPTH : 0)) return status
  return {
    ...status,
    text: `${status.text ?? ''}; ${RED._('client-status.queued', { depth: String(queued) })}`,
  }
}

async function act(client: ClientNode<Publisher>, msg: FlowMessage): Promise<void> {
  if (msg.action === 'connect') await client.connect(msg.broker)
  else if (msg.action === 'disconnect') await client.disconnect()
  // The node has no output, so the answer is for a Complete node.
  else if (msg.action === 'getStatus') msg.payload = statusReport(client.connection, client.member.queued)
  else throw unknownAction(msg.action, ACTIONS)
}

export function registerOutNode(runtime: ClientRuntime): void {
  const { RED, clients } = runtime

  function setUp(node: Node, config: NodeDef): void {
    const settings = parsePublishSettings(config)
    const read = messageReader(settings)
    const target = clients.target(settings)
    const client = new ClientNode(
      runtime,
      node,
      target,
      (moved) => clients.pool.publisher(node.id, target, moved),
      (publisher, connection) => describe(RED, publisher, connection),
    )
    const { member: publisher, display } = client
    publisher.configure(settings, {
      refused: (error, { properties, ...message }) => node.error(error, { ...message, ...properties }),
      warn: (message) => node.warn(message),
      changed: () => display.refreshSoon(),
    })

    // Not `onInput`, because a promise for each message would be a large part of its cost.
    node.on('input', (msg: FlowMessage, _send, done) => {
      try {
        if (msg.action)
          act(client, msg).then(
            () => done(),
            (error: unknown) => done(toError(error)),
          )
        else if (!('payload' in msg)) done()
        else if (client.fault) done(client.fault)
        else publisher.publish(read(msg), msg, done)
      } catch (error) {
        done(toError(error))
      }
    })
  }

  RED.nodes.registerType('mqtt-manager-out', function (this: Node, config: NodeDef) {
    RED.nodes.createNode(this, config)
    setUpOrFail(runtime, this, () => setUp(this, config))
  })
}
