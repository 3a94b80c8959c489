import type { Aedes } from 'aedes' with { 'resolution-mode': 'import' }
import { once } from 'node:events'
import type { Duplex } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Authenticator } from '../../access/authenticator'
import { messageOf } from '../../base/errors'
import type { Message } from '../../mqtt/message'
import { wantedListeners } from '../../settings/listeners'
import { isDamage } from '../../storage/database'
import type { EngineConfig, EngineObserver, EngineStats, RunningEngine } from '../engine'
import { warningsTo } from '../warnings'
import { startAedes } from './protocol/aedes'
import { Clients, reportRefusal } from './protocol/clients'
import { ClientConnection, type ConnectionContext, type Traffic } from './protocol/connection'
import { Limits } from './limits'
import { Listeners } from './listeners/listeners'
import type { Peer } from './listeners/peer'
import { Router } from './routing/router'
import type { Journal } from './store/journal'
import { asRetainedMessage } from './store/stored-message'
import { sessionKey } from './store/session-key'
import type { Store } from './store/store'
import { publishSystemTopics } from './routing/system-topics'

/** Stands for the host when it publishes by itself, as for the command `clear-retained`. */
const HOST_KEY = sessionKey('mqtt-manager', true)

/** The parts of a running embedded broker, wired together around an open store. */
export class Broker {
  readonly clients: Clients
  readonly listeners: Listeners
  private readonly traffic: Traffic = { messagesIn: 0, messagesOut: 0, bytesIn: 0, bytesOut: 0 }
  private readonly authenticator: Authenticator
  private readonly limits: Limits
  private readonly router: Router
  private readonly context: ConnectionContext
  private readonly warn: (message: string) => void
  private aedes: Aedes | undefined
  private stopSystemTopics: (() => void) | undefined

  constructor(
    private readonly config: EngineConfig,
    readonly store: Store,
    private readonly observer: EngineObserver,
  ) {
    const { settings, access } = config
    this.warn = warningsTo(observer)
    this.authenticator = new Authenticator(access)
    this.limits = new Limits(settings, observer)
    this.router = new Router(store, this.limits, observer)
    this.clients = new Clients(this.authenticator, store.sessions, this.limits, observer)
    this.context = { maxPacketSize: settings.maxPacketSize, traffic: this.traffic, journal: store.journal }
    this.listeners = new Listeners(settings, this.authenticator, {
      accept: (stream, peer) => this.accept(stream, peer),
      refused: (address, reason) => reportRefusal(observer, { address }, reason),
      failed: (error) => this.warn(`A connection could not be accepted: ${error.message}`),
    })
  }

  async start(): Promise<RunningEngine> {
    const { store, router, clients, authenticator, traffic, observer } = this
    const { settings, installation, access, tls } = this.config
    if (store.journal) this.followJournal(store.journal)
    for (const stored of store.retained.all()) observer.published(asRetainedMessage(stored))
    this.aedes = await startAedes(installation.binary, {
      store,
      router,
      clients,
      authenticator,
      traffic,
      observer,
    })
    this.stopSystemTopics = publishSystemTopics(router, installation.version, () => this.stats())
    const { address: host, port } = await this.listeners.openPrivate()
    const listeners = []
    for (const wanted of wantedListeners(settings)) listeners.push(await this.listeners.open(wanted, tls))
    for (const { protocol, address, port } of listeners) {
      observer.log(
        'info',
        `Aedes ${installation.version} is listening for ${protocol} on ${address} port ${port}.`,
      )
    }
    const link = { host, port, protocolVersion: 4 as const, ...access.internal }
    return { pid: process.pid, version: installation.version, listeners, link }
  }

  async stop(): Promise<void> {
    this.listeners.stopAccepting()
    this.stopSystemTopics?.()
    this.clients.closeAll()
    // Aedes now publishes the clients' wills, and finishes the publishes that it had begun.
    await nextTurn()
    this.aedes?.close()
    this.listeners.destroySockets()
    this.limits.stop()
    this.store.journal?.close()
  }

  stats(): EngineStats {
    const { dropped, counts } = this.limits
    return {
      clients: this.clients.count,
      retained: this.store.retained.count,
      ...this.traffic,
      dropped,
      limits: { ...counts },
    }
  }

  /** Resolves once the message is on disk, if it needs keeping. */
  async publish(message: Message): Promise<void> {
    const { journal } = this.store
    this.traffic.messagesIn++
    this.router.publish(message, HOST_KEY)
    if (!journal?.isHeldBack(HOST_KEY)) return
    await once(journal, 'committed').catch((cause: unknown) => {
      throw new Error(this.describeFailure(cause), { cause })
    })
  }

  private accept(stream: Duplex, peer: Peer): void {
    const connection = new ClientConnection(stream, peer, this.context)
    // Aedes needs no more of a stream than a Connection has.
    this.aedes?.handle(connection as unknown as Duplex)
    this.clients.arrive(connection)
  }

  private followJournal(journal: Journal): void {
    let failing = false
    journal.on('committed', (keys) => {
      if (failing) this.warn('The broker can save again, and has caught up.')
      failing = false
      for (const key of keys) this.store.sessions.get(key)?.writer?.resumeSending()
    })
    journal.on('error', (error) => {
      // The next start sets a damaged file aside.
      if (isDamage(error)) this.observer.failed(new Error(`The database is damaged: ${error.message}.`))
      else if (!failing) this.warn(this.describeFailure(error))
      failing = true
    })
  }

  private describeFailure(cause: unknown): string {
    return (
      `The broker cannot save to ${this.config.dataFolder ?? ''} (${messageOf(cause)}), probably because the disk ` +
      'is full. Messages that need keeping are not acknowledged until it can. Make room on the disk.'
    )
  }
}
