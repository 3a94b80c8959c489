import { once } from 'node:events'
import { lapsedLogins, type Identity } from '../../../access/authenticator'
import { ignoresNames, type AccessPolicy, type Account } from '../../../access/policy'
import { settlesWithin } from '../../../base/deadline'
import { messageOf } from '../../../base/errors'
import type { EngineSettings } from '../../engine'
import type { AbsentSessions } from '../database/absent-sessions'
import { NEVER_EXPIRES, type HostRequests } from '../clients/host-requests'
import type { Monitor } from '../monitor/monitor'
import type { MosquittoProcess } from './process'
import type { ConnectedClient } from '../monitor/connected-clients'
import type { Observation } from '../monitor/observation'

const ANSWER_MS = 10_000
const WORK = { reload: 'reloading', save: 'saving' } as const

/** Mosquitto did not take up the request, and runs on as it was. */
export class NotBegun extends Error {}

export interface ReloadParts {
  settings: EngineSettings
  mosquitto: MosquittoProcess
  monitor: Monitor
  requests: HostRequests
  observation: Observation
  /** Only where Mosquitto needs the help. */
  absent: AbsentSessions | undefined
}

/** Resolves once Mosquitto has done it, and rejects if it found fault. */
async function complete(
  { mosquitto, monitor, observation: { log } }: ReloadParts,
  request: keyof typeof WORK,
): Promise<void> {
  const faults: string[] = []
  const noteFault = (text: string): void => void faults.push(text)
  const abandon = new AbortController()
  const began = once(log, WORK[request], abandon)
  began.catch(() => undefined)
  log.on('fault', noteFault)
  try {
    await mosquitto.ask(request).catch((cause: unknown) => {
      throw new NotBegun(messageOf(cause), { cause })
    })
    // It may be in the middle of a slow save. The heartbeat decides how long that may take.
    await monitor.ping().catch(() => undefined)
    if (!(await settlesWithin(ANSWER_MS, began))) throw new NotBegun(`it did not begin to ${request}.`)
    // No line says that the work has ended, but Mosquitto answers nobody until it has.
    const silence = await monitor.ping().catch((error: unknown) => error as Error)
    await mosquitto.readLog()
    // 2.1 exits at a fault, and its log then says more than the lost connection does.
    if (faults.length > 0) throw new Error(faults.join(' '))
    if (silence) throw silence
  } finally {
    abandon.abort()
    log.off('fault', noteFault)
  }
}

const namesByCertificate = (settings: EngineSettings): boolean =>
  settings.requireClientCert && settings.useCertAsUsername

/** How a client showed who it is follows from the listener that it came in by. */
function identityOf(
  { client: { username }, listenerPort, hasIgnoredName }: ConnectedClient,
  settings: EngineSettings,
): Identity {
  if (username === null) return { method: hasIgnoredName ? 'ignored-name' : 'anonymous' }
  if (listenerPort === settings.pskPort) return { method: 'psk', username }
  // A client whose listener is not known may have shown a certificate. If it used a password, the reload deals with it.
  const isTls = [settings.tlsPort, settings.wssPort, undefined].includes(listenerPort)
  return { method: isTls && namesByCertificate(settings) ? 'certificate' : 'password', username }
}

/** Has Mosquitto read its files again, and ends the connections whose logins held `before` but not `after`. */
export async function reload(parts: ReloadParts, before: AccessPolicy, after: AccessPolicy): Promise<void> {
  const { settings, mosquitto, requests, absent } = parts
  const { connected, log } = parts.observation
  const hasLapsed = lapsedLogins(before, after)
  const known = new Set(before.accounts.map(({ username }) => username))
  const lacksPassword = ({ username, psk }: Account): boolean =>
    namesByCertificate(settings) || psk !== undefined || hasLapsed({ method: 'password', username })
  const staying = new Map(
    after.accounts
      .filter(({ username }) => known.has(username))
      .map((account) => [account.username, lacksPassword(account)]),
  )
  // A save that fails is reported as any other, and is no reason for a restart.
  if (absent && mosquitto.savesOnRequest) await complete(parts, 'save').catch(() => undefined)
  await absent?.beforeReload(requests, staying)

  let lapsed: ConnectedClient[] = []
  // Those who are connected when the reload begins came in under the old policy.
  log.once('reloading', () => {
    lapsed = connected.devices.filter((member) => hasLapsed(identityOf(member, settings)))
    for (const member of lapsed) member.hasLapsed = true
    connected.ignoresNames = ignoresNames(after)
  })
  await complete(parts, 'reload')
  for (const member of lapsed) {
    const { client, cleanStart } = member
    const holder = connected.get(client.id)
    const standIn =
      client.username !== null && staying.has(client.username)
        ? absent?.standInFor(client.username)
        : undefined
    // A reload checks passwords again, but not certificates or pre-shared keys.
    const isConnected = holder === member
    const lostItsRules = !holder && !cleanStart && standIn !== undefined
    if (isConnected || lostItsRules)
      await requests.takeOver(client.id, cleanStart ? 0 : NEVER_EXPIRES, standIn)
  }
  await mosquitto.readLog()
}
