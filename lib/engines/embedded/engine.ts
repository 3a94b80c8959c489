import path from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import type { AccessPolicy, TlsMaterial } from '../../access/policy'
import { PermanentError } from '../../base/errors'
import type { Message } from '../../mqtt/message'
import { copyDatabase } from '../../storage/database-files'
import type {
  ClientInfo,
  Engine,
  EngineConfig,
  EngineObserver,
  EngineStats,
  RunningEngine,
  SessionInfo,
} from '../engine'
import { Broker } from './broker'
import { openStore } from './store/store'
import { DATABASE_FILE } from './store/tables'

// Optimising SQLite's WebAssembly costs 35 MB for little gain. These are not on the command line, where a
// Node.js that no longer knew one would refuse to start.
const BASELINE_WEBASSEMBLY_FLAGS = '--no-wasm-dynamic-tiering --no-wasm-tier-up'

/* eslint-disable @typescript-eslint/require-await -- Other engines need to wait, and a throw must reject. */

/** Aedes, in the host's own process. */
export class EmbeddedEngine implements Engine {
  private created: Broker | undefined
  private starting: Promise<unknown> = Promise.resolve()
  private stopping: Promise<void> | undefined

  constructor(
    private readonly config: EngineConfig,
    private readonly observer: EngineObserver,
  ) {}

  start(retained?: Message[]): Promise<RunningEngine> {
    return (this.starting = this.launch(retained))
  }

  stop(): Promise<void> {
    return (this.stopping ??= this.starting.catch(() => undefined).then(() => this.created?.stop()))
  }

  /** One turn reads what the sockets hold, and in the next Aedes has passed it on. */
  async settle(): Promise<void> {
    await nextTurn()
    await nextTurn()
  }

  async clients(): Promise<ClientInfo[]> {
    return this.broker.clients.list()
  }

  async sessions(): Promise<SessionInfo[]> {
    return this.broker.clients.listSessions()
  }

  async endSession(id: string): Promise<boolean> {
    return this.broker.clients.endSession(id)
  }

  async disconnectClient(id: string): Promise<boolean> {
    return this.broker.clients.disconnect(id)
  }

  async stats(): Promise<EngineStats> {
    return this.broker.stats()
  }

  async publish(message: Message): Promise<void> {
    await this.broker.publish(message)
  }

  async retainedTopics(filter: string): Promise<string[]> {
    return this.broker.store.retained.matchedBy(filter).map(({ topic }) => topic)
  }

  async copyData(folder: string): Promise<void> {
    this.broker.store.journal?.commitEverything()
    copyDatabase(path.join(this.config.dataFolder ?? '', DATABASE_FILE), path.join(folder, DATABASE_FILE))
  }

  async applyAccess(access: AccessPolicy): Promise<void> {
    this.broker.clients.applyAccess(access)
    await nextTurn()
  }

  async applyTls(tls: TlsMaterial): Promise<void> {
    this.broker.listeners.applyTls(tls)
  }

  private get broker(): Broker {
    if (!this.created || this.stopping) throw new Error('The broker is not running.')
    return this.created
  }

  private async launch(retained: Message[] | undefined): Promise<RunningEngine> {
    const { settings, dataFolder } = this.config
    if (settings.configPath !== '') {
      throw new PermanentError(
        'The setting "configPath" needs the Mosquitto engine. Clear it, or change "engine".',
      )
    }
    if (this.stopping) throw new Error('The broker was stopped before it started.')
    if (dataFolder !== undefined) setFlagsFromString(BASELINE_WEBASSEMBLY_FLAGS)
    const store = await openStore(dataFolder, settings, retained)
    if (store.warning !== undefined) this.observer.notice('data-lost', store.warning)
    this.created = new Broker(this.config, store, this.observer)
    return this.created.start()
  }
}
