import type { NodeDef } from 'node-red'
import type { ConnectionOptions } from '../../lib/client/options'
import { toError } from '../../lib/base/errors'
import { parseBridgeSettings } from '../../lib/settings/bridge'
import { parseConnectionSettings } from '../../lib/settings/connection'
import type { BridgeEntry } from '../../lib/supervisor/bridge-list'
import { connectionNode } from '../connection/node'
import { readOptions } from '../connection/options'
import type { ClientRuntime } from '../shared/client/client-node'
import { MISSING_BROKER } from '../shared/client/clients'

/** A bridge has a socket of its own. Unless the connection names a client id, it has a lasting session too. */
function remoteOptions(
  { RED, clients }: ClientRuntime,
  bridgeId: string,
  connectionId: string,
  sharesConnection: boolean,
): ConnectionOptions {
  const saved = connectionNode(RED, connectionId).saved()
  const { clientid } = parseConnectionSettings(saved)
  if (clientid === '') return readOptions(RED, bridgeId, { ...saved, cleansession: false })
  const options = readOptions(RED, bridgeId, saved)
  if (sharesConnection || clients.pool.hasNamesakeOf(options)) {
    throw new Error(
      `Other nodes use this connection too. They and the bridge would take the client id "${clientid}" from ` +
        'each other. Give the bridge a connection of its own, or leave the client id empty.',
    )
  }
  return options
}

/** Reads a bridge node's fields, and those of the nodes that it names. */
export function readBridge(
  runtime: ClientRuntime,
  id: string,
  saved: Partial<NodeDef>,
  sharesConnection: boolean,
): BridgeEntry {
  const { brokers } = runtime
  const name = saved.name ?? ''
  try {
    const { manager, connection, ...settings } = parseBridgeSettings(saved)
    const remote = remoteOptions(runtime, id, connection, sharesConnection)
    if ([manager, remote.manager ?? manager].some((brokerId) => !brokers.isDeployed(brokerId))) {
      throw new Error(MISSING_BROKER)
    }
    if (remote.manager === manager)
      throw new Error('The connection leads back to the local broker. Choose another.')
    const remoteBroker = remote.manager === undefined ? undefined : brokers.get(remote.manager)
    return { name, config: { ...settings, id, remote }, remoteBroker }
  } catch (error) {
    return { name, config: toError(error) }
  }
}
