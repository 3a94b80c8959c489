import type { Node, NodeAPI, NodeDef, NodeStatus } from 'node-red'
import type { Connection } from '../../lib/client/connection'
import { decodePayload } from '../../lib/client/payloads'
import type { Subscriber, SubscriberListener } from '../../lib/client/pool/subscriber'
import { isSharedFilter } from '../../lib/client/subscriptions/subscription'
import { toError } from '../../lib/base/errors'
import { parseSubscribeSettings } from '../../lib/settings/subscribe'
import { statusReport, unknownAction } from '../shared/client/actions'
import { ClientNode, setUpOrFail, type ClientRuntime } from '../shared/client/client-node'
import { connectionStatus, faultStatus } from '../shared/client/status'
import { onInput, type FlowMessage } from '../shared/handlers'
import { brief } from '../shared/status-text'
import { DynamicSubscriptions } from './dynamic'
import { flowMessage } from './flow-message'

const ACTIONS = ['connect', 'disconnect', 'subscribe', 'unsubscribe', 'getSubscriptions', 'getStatus']

/** Green means that the broker has granted all that the node asked for. */
function describe(RED: NodeAPI, { outcomes }: Subscriber, { state }: Connection): NodeStatus {
  if (state.name !== 'connected') return connectionStatus(RED, state)
  for (const outcome of outcomes) {
    if (!outcome) return { fill: 'yellow', shape: 'ring', text: RED._('client-status.subscribing') }
    if ('refused' in outcome) return faultStatus(outcome.refused)
    if (outcome.caveat) return { fill: 'yellow', shape: 'dot', text: brief(outcome.caveat) }
  }
  return connectionStatus(RED, state)
}

function listenerFor(
  node: Node,
  client: ClientNode<Subscriber>,
  dynamic: DynamicSubscriptions,
  isDynamic: boolean,
): SubscriberListener {
  let lastComplaint: string | undefined
  return {
    message(message, wildcards, filter) {
      let payload
      try {
        payload = decodePayload(message, dynamic.datatypeOf(filter))
      } catch (error) {
        node.error(toError(error), flowMessage(message, Buffer.from(message.payload), wildcards))
        return
      }
      const msg = flowMessage(message, payload, wildcards)
      // Node-RED's own node has always added this for a broker on the same machine.
      const host = client.target.connection?.saved.broker
      if (host === 'localhost' || host === '127.0.0.1') msg._topic = message.topic
      node.send(msg)
    },
    answered(outcome) {
      if (isDynamic) client.display.refreshSoon()
      else client.display.refresh()
      const complaint = 'refused' in outcome ? outcome.refused.message : outcome.caveat
      if (complaint !== undefined && complaint !== lastComplaint) {
        // The action that asked for a subscription gets its refusal.
        if ('refused' in outcome && !isDynamic) node.error(outcome.refused, {})
        else node.warn(complaint)
      }
      lastComplaint = complaint
    },
  }
}

async function act(
  client: ClientNode<Subscriber>,
  dynamic: DynamicSubscriptions,
  msg: FlowMessage,
): Promise<FlowMessage | undefined> {
  switch (msg.action) {
    case 'connect':
      await client.connect(msg.broker)
      return undefined
    case 'disconnect':
      await client.disconnect()
      return undefined
    case 'subscribe': {
      const granted = dynamic.subscribe(msg.topic, client.connection)
      // For a Complete node.
      msg.subscriptions = dynamic.list()
      await granted
      return undefined
    }
    case 'unsubscribe':
      dynamic.unsubscribe(msg.topic)
      msg.subscriptions = dynamic.list()
      client.display.refreshSoon()
      return undefined
    case 'getSubscriptions':
      return Object.assign(msg, { topic: 'subscriptions', payload: dynamic.list() })
    case 'getStatus':
      return Object.assign(msg, { topic: 'status', payload: statusReport(client.connection) })
    default:
      throw unknownAction(msg.action, ACTIONS)
  }
}

export function registerInNode(runtime: ClientRuntime): void {
  const { RED, clients } = runtime

  function setUp(node: Node, config: NodeDef): void {
    const settings = parseSubscribeSettings(config)
    const { topic: filter, qos, nl, rap, rh, datatype, inputs } = settings
    const target = clients.target(settings)
    // A connection that insists on MQTT 5 could not reach the embedded engine before that had it.
    const saved = target.connection?.saved
    const rapEmbedded = settings.rapEmbedded || (String(saved?.protocolVersion) === '5' && !saved?.manager)
    const client = new ClientNode(
      runtime,
      node,
      target,
      (moved) => clients.pool.subscriber(node.id, target, moved),
      (subscriber, connection) => describe(RED, subscriber, connection),
    )
    // To the broker, each connection node is a client of its own. Actions may ask for these later.
    if (nl || isSharedFilter(filter) || inputs === 1) clients.pool.keepApart(target)
    const dynamic = new DynamicSubscriptions(client.member, { datatype, rapEmbedded })
    client.member.listener = listenerFor(node, client, dynamic, inputs === 1)
    client.member.keepOnly(inputs === 1 ? [] : [{ filter, qos, nl, rap, rapEmbedded, rh }])
    onInput(node, async (msg, send) => {
      const reply = await act(client, dynamic, msg)
      if (reply) send(reply)
    })
  }

  RED.nodes.registerType('mqtt-manager-in', function (this: Node, config: NodeDef) {
    RED.nodes.createNode(this, config)
    setUpOrFail(runtime, this, () => setUp(this, config))
  })
}
