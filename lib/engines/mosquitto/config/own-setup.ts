import path from 'node:path'
import lt from 'semver/functions/lt.js'
import { codeOf, messageOf } from '../../../base/errors'
import { isLoopback, isWebSocket } from '../../../settings/listeners'
import type { EngineConfig, EngineNotice } from '../../engine'
import { tryPort } from '../../listen'
import { DATABASE_NAME } from '../database/database'
import { copyConfig, isOn, PERSISTENCE_SWITCHES } from './own-config'
import { endpointOf, findListeners, isTcp, type OwnListener } from './own-listeners'
import type { Platform } from '../process/platform'
import { EPOCH_TIMESTAMP, type Setup } from './setup'
import { versionNotices } from './version-notices'

function exposureNotices(listeners: OwnListener[], { settings, installation }: EngineConfig): EngineNotice[] {
  const isMisbound = (each: OwnListener): boolean =>
    each.mayIgnoreAddress && lt(installation.version, '2.1.0')
  const open = listeners.filter(
    (each) => each.admitsAnyone && (!isLoopback(each.address) || isMisbound(each)),
  )
  if (open.length === 0) return []
  const message =
    `Anyone on the network can connect to port ${open.map(({ port }) => port).join(', ')} without a login. ` +
    `Set "allow_anonymous false" and a password file in ${settings.configPath}.` +
    (open.some((each) => isLoopback(each.address))
      ? ' A WebSocket listener keeps to its address only if "socket_domain ipv4" follows it.'
      : '')
  return [{ name: 'open-to-network', message }]
}

function webPageNotices(listeners: OwnListener[], { settings }: EngineConfig): EngineNotice[] {
  const open = listeners.filter((each) => isWebSocket(each) && each.admitsAnyone && !each.limitsOrigins)
  if (open.length === 0) return []
  const message =
    `Any web page can connect to port ${open.map(({ port }) => port).join(', ')} without a login, from a ` +
    `browser that reaches it. Set "allow_anonymous false", or from Mosquitto 2.1 "websockets_origin", in ${settings.configPath}.`
  return [{ name: 'open-to-web-pages', message }]
}

function budgetNotices({ settings }: EngineConfig): EngineNotice[] {
  if (settings.maxMemoryBytes === null && settings.maxDiskBytes === null) return []
  const message =
    '"maxMemoryBytes" and "maxDiskBytes" cannot bound a Mosquitto that runs a config of your own. Clear them, ' +
    `and set "memory_limit" and the queue limits in ${settings.configPath}.`
  return [{ name: 'budget-unused', message }]
}

export function unreachableNotice({ settings }: EngineConfig, cause: unknown): EngineNotice {
  const message =
    `Mosquitto runs, but no listener in ${settings.configPath} can be used: ${messageOf(cause)} ` +
    'So topic tracking, the commands topics, get, stats and clear-retained, the check for a frozen broker, ' +
    'bridges, and the client nodes that point at this broker are unavailable. Add a plain listener on ' +
    '127.0.0.1; if it needs a login, enter that as the user name and password of this node.'
  return { name: 'unreachable', message }
}

/** A taken port is tried again later, unlike a fault in the file. Other faults are for Mosquitto to name. */
async function checkPorts(listeners: OwnListener[]): Promise<void> {
  for (const listener of listeners) {
    await tryPort(listener).catch((error: unknown) => {
      if (codeOf((error as Error).cause) === 'EADDRINUSE') throw error
    })
  }
}

function timestampPattern(options: Map<string, string>): RegExp {
  const format = options.get('log_timestamp_format')
  if (format === undefined || !isOn(options.get('log_timestamp') ?? 'true')) return EPOCH_TIMESTAMP
  const literals = format.split(/%[-_0^#EO]?./).map((text) => text.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'))
  // Errors in the config come before the format applies.
  return new RegExp(`${EPOCH_TIMESTAMP.source}|^(?!Error)${literals.join('.+?')}: `)
}

/** Prepares to run the file that `configPath` names. */
export async function ownSetup(config: EngineConfig, folder: string, platform: Platform): Promise<Setup> {
  const { configPath } = config.settings
  const workingFolder = path.dirname(configPath)
  const { file, options, originals } = await copyConfig(configPath, path.join(folder, 'own-config'), platform)
  const latest = new Map(options.map(({ name, value }) => [name, value]))
  const listeners = findListeners(options).map((listener) => ({
    ...listener,
    path: listener.path && path.resolve(workingFolder, listener.path),
  }))
  const tcp = listeners.filter(isTcp)
  await checkPorts(tcp)
  const endpoints = listeners
    .filter((each) => each.suitsOwnClients && (isTcp(each) || each.path))
    .map(endpointOf)
  const logins = config.ownConfigLogin ? [config.ownConfigLogin, undefined] : [undefined]
  const [location, name = DATABASE_NAME] = [
    latest.get('persistence_location'),
    latest.get('persistence_file'),
  ]
  const isPersistent = isOn(options.findLast((option) => PERSISTENCE_SWITCHES.includes(option.name))?.value)
  return {
    configFile: file,
    workingFolder,
    databaseFile: isPersistent ? path.resolve(workingFolder, path.join(location ?? '', name)) : undefined,
    listeners: tcp.map(({ protocol, address, port }) => ({ protocol, address, port })),
    loginEndpoints: logins.flatMap((login) => endpoints.map((endpoint) => ({ endpoint, login }))),
    notices: [
      ...exposureNotices(tcp, config),
      ...webPageNotices(tcp, config),
      ...budgetNotices(config),
      ...versionNotices(config.installation.version, tcp),
    ],
    timestamp: timestampPattern(latest),
    originals,
  }
}
