import path from 'node:path'
import type { Connection } from '../../client/connection'
import type { OutgoingMessage } from '../../client/message'
import { highestQos } from '../../client/subscriptions/routing'
import type { Subscription } from '../../client/subscriptions/subscription'
import { fileNameFor } from '../../storage/folders'
import type { Reporter } from '../reporter'
import type { BridgeConfig, BridgeHome } from './config'
import { LinkedBroker } from './linked-broker'
import { RunawayWatch } from './loops'
import { BridgeQueue, type QueueListener } from './queue'
import { labelOf, linkStateOf, reportDropped } from './reports'
import { checkRemote, requestOf, routesOf, translate, type BridgeRoute } from './routes'
import { connected, localConnection, remoteConnection } from './sessions'
import type { BridgeStatus } from './status'

const REPEAT_NOTE_AFTER_MS = 60_000
// A runaway that goes on is noticed again within this time.
const SHOW_RUNAWAY_MS = 10_000

type Forward = (message: OutgoingMessage) => Promise<void> | undefined

/** What a stopped bridge leaves to the next one with its id. */
export interface Handover {
  status: BridgeStatus
  /** The messages that were only in memory. */
  unsent: OutgoingMessage[]
}

/**
 * Two clients, one on each broker. Neither acknowledges a message before it is safe on the other side or, on
 * its way out, in the bridge's queue. So a crash at any moment can repeat a message, but not lose one.
 */
export class Bridge {
  /** Set if the remote is another managed broker. */
  readonly remoteBroker: LinkedBroker | undefined
  private readonly local: Connection
  private readonly remote: Connection
  private readonly outgoing: BridgeQueue
  private readonly incoming: BridgeQueue
  private readonly subscriptions = new Map<Subscription, Connection>()
  private readonly counts = { sent: 0, received: 0, dropped: 0 }
  private lastError: string | null = null
  private runaway: { words: string; at: number } | undefined
  private lastNote = { message: '', at: 0 }

  constructor(
    readonly config: BridgeConfig,
    home: BridgeHome,
    private readonly reporter: Reporter,
    private readonly onStateChange: () => void,
  ) {
    const { id, remote, mappings } = config
    this.remoteBroker = remote.manager === undefined ? undefined : new LinkedBroker(remote.manager, undefined)
    this.local = localConnection(home, id)
    this.remote = remoteConnection(home, config, {
      broker: this.remoteBroker,
      vet: (session) => checkRemote(mappings, session),
    })
    const folder = home.dataFolder && path.join(home.dataFolder, 'bridges', fileNameFor(id))
    const routesOut = routesOf(mappings, 'out')
    const maxQos = routesOut.length > 0 ? highestQos(routesOut) : 1
    this.outgoing = new BridgeQueue(this.remote, { ...config, folder, maxQos }, this.queueListener('sent'))
    this.incoming = new BridgeQueue(this.local, config, this.queueListener('received'))
  }

  get status(): BridgeStatus {
    const { outgoing, incoming, runaway, remote } = this
    const delay = remote.state.name === 'connected' ? (outgoing.delay ?? incoming.delay) : undefined
    const loop = runaway && performance.now() - runaway.at < SHOW_RUNAWAY_MS ? runaway.words : undefined
    return {
      id: this.config.id,
      name: this.config.name,
      state: linkStateOf(this.remote.state),
      address: this.remote.address,
      queued: this.outgoing.held.count,
      ...this.counts,
      lastError:
        loop ?? delay ?? this.lastError ?? outgoing.fault?.message ?? remote.options.warnings[0] ?? null,
    }
  }

  /** Resolves once it is collecting local messages. */
  async start(handover: Handover | undefined): Promise<void> {
    const { local, remote, outgoing, incoming, config } = this
    const { sent, received, dropped } = handover?.status ?? this.counts
    Object.assign(this.counts, { sent, received, dropped })
    await outgoing.opened()
    // They were in memory, so they will be again, and there is nothing to wait for.
    for (const message of handover?.unsent ?? []) void outgoing.add(message)
    for (const route of routesOf(config.mappings, 'out'))
      this.subscribe(local, route, (message) => outgoing.add(message))
    for (const route of routesOf(config.mappings, 'in'))
      this.subscribe(remote, route, (message) => incoming.relay(message))
    for (const connection of [local, remote]) {
      connection
        .on('warning', (message) => this.note(message))
        .on('loss', (message) => this.reportLoss(message))
    }
    remote.on('state', () => this.remoteChanged())
    local.on('state', (state) => {
      if ('cause' in state && state.cause)
        this.warn(`Its link to the local broker was interrupted: ${state.cause.message}`)
    })
    const collecting = connected(local).then(() => local.subscribed())
    local.start()
    remote.start(collecting.catch(() => undefined))
    // The listener above has reported a failure, and the connection keeps trying.
    await collecting.catch(() => undefined)
  }

  /** If it has run out of attempts, it begins anew. */
  retry(): void {
    this.remote.start()
  }

  /**
   * `detached` resolves when the local broker is no longer needed, and `closed` when the remote is not either.
   * A bridge that is `removed` also gives up its subscriptions.
   */
  stop(removed: boolean): { detached: Promise<unknown>; closed: Promise<Handover> } {
    for (const connection of [this.local, this.remote]) connection.removeAllListeners('state').hold()
    if (removed)
      for (const [subscription, connection] of this.subscriptions) connection.unsubscribe(subscription)
    const options = { unsubscribe: removed }
    const detached = this.outgoing.flush().then(() => this.incoming.close(options))
    const closed = detached.then(async () => {
      const unsent = await this.outgoing.close(options)
      const { status } = this
      return { unsent, status: { ...status, queued: status.queued + unsent.length } }
    })
    return { detached, closed }
  }

  private get label(): string {
    return labelOf(this.config)
  }

  private drop(reason: string): void {
    this.counts.dropped++
    this.lastError = reason
    reportDropped(this.reporter, this.label, 1, reason)
  }

  private subscribe(connection: Connection, route: BridgeRoute, forward: Forward): void {
    const watch = new RunawayWatch()
    const count = connection === this.local ? 'sent' : 'received'
    const subscription = connection.subscribe(requestOf(route), {
      message: (received) => {
        if (watch.isRunaway(received, this.counts[count])) this.warnOfRunaway(route)
        const message = translate(route, received)
        return message && forward(message)
      },
      answered: (outcome) => {
        const shortfall = 'refused' in outcome ? outcome.refused.message : outcome.caveat
        if (shortfall !== undefined) this.warn(`${route.name}: ${shortfall}`)
      },
    })
    this.subscriptions.set(subscription, connection)
  }

  private queueListener(count: 'sent' | 'received'): QueueListener {
    return {
      delivered: () => this.counts[count]++,
      dropped: (reason) => this.drop(reason),
      warn: (message) => this.warn(message),
      lost: (message) => this.reportLoss(message),
      note: (message) => this.note(message),
    }
  }

  private warnOfRunaway({ name }: BridgeRoute): void {
    const words =
      `Probably a loop: one message keeps coming back. ${name} carries it many times a second. ` +
      'Check for another bridge or a flow that sends it the other way.'
    this.runaway = { words, at: performance.now() }
    this.note(words)
  }

  /** For what passes, and may come again and again. */
  private note(message: string): void {
    const { lastNote } = this
    if (message === lastNote.message && performance.now() - lastNote.at < REPEAT_NOTE_AFTER_MS) return
    this.lastNote = { message, at: performance.now() }
    this.reporter.warn(`${this.label}: ${message}`)
  }

  private remoteChanged(): void {
    const { state, address } = this.remote
    if (state.name === 'connected') {
      this.lastError = null
      this.reporter.log('info', `${this.label} is connected to ${address}.`)
    } else if (state.name === 'waiting') {
      this.warn('The remote broker node is not running.')
    } else if (state.cause) {
      this.warn(state.cause.message)
    }
    this.onStateChange()
  }

  private reportLoss(message: string): void {
    this.reporter.notice('data-lost', `${this.label}: ${message}`)
  }

  private warn(message: string): void {
    if (message !== this.lastError) this.reporter.log('warning', `${this.label}: ${message}`)
    this.lastError = message
  }
}
