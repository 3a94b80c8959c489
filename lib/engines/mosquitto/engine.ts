import { mkdir } from 'node:fs/promises'
import path from 'node:path'
import lt from 'semver/functions/lt'
import type { AccessPolicy, TlsMaterial } from '../../access/policy'
import { settlesWithin } from '../../base/deadline'
import { messageOf } from '../../base/errors'
import type { Message } from '../../mqtt/message'
import type { Listener } from '../../settings/listeners'
import { Serial } from '../../base/serial'
import type {
  ClientInfo,
  Engine,
  EngineConfig,
  EngineObserver,
  EngineStats,
  RunningEngine,
  SessionInfo,
} from '../engine'
import { lossesTo, warningsTo } from '../warnings'
import { AbsentSessions } from './database/absent-sessions'
import { Database } from './database/database'
import { HostRequests, NEVER_EXPIRES } from './clients/host-requests'
import { GeneratedSetup } from './config/generated-setup'
import { launch } from './process/launch'
import { LinkProxy } from './clients/link-proxy'
import type { WebSocketRelay } from './clients/websocket-relay'
import type { Monitor } from './monitor/monitor'
import { ownSetup, unreachableNotice } from './config/own-setup'
import { THIS_PLATFORM, type Platform } from './process/platform'
import type { MosquittoProcess } from './process/process'
import type { LogTail } from './process/log-tail'
import { NotBegun, reload } from './process/reload'
import type { Setup } from './config/setup'
import { Observation } from './monitor/observation'

// For the end of a process that has closed its connections to be noticed.
const EXIT_NOTICE_MS = 250

/** The parts that exist once the host has a connection to a running Mosquitto. */
interface RunningParts {
  mosquitto: MosquittoProcess
  monitor: Monitor
  requests: HostRequests
  proxy: LinkProxy
}

/** Mosquitto, as a child of the host. */
export class MosquittoEngine implements Engine {
  private readonly folder: string
  private readonly observation: Observation
  /** Both are absent with a config of the user's own. */
  private readonly generated: GeneratedSetup | undefined
  private readonly database: Database | undefined
  private readonly absent: AbsentSessions | undefined
  private readonly reloads = new Serial()
  private readonly stopping = new AbortController()
  private access: AccessPolicy
  private mosquitto: MosquittoProcess | undefined
  private connected: RunningParts | undefined
  private relay: WebSocketRelay | undefined
  private started: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly config: EngineConfig,
    private readonly observer: EngineObserver,
    private readonly platform: Platform = THIS_PLATFORM,
  ) {
    const warn = warningsTo(observer)
    const isGenerated = config.settings.configPath === ''
    this.folder = path.join(config.stateFolder, 'mosquitto')
    this.access = config.access
    this.observation = new Observation(config, { ...observer, warn, saveIsDue: () => this.save() })
    this.generated = isGenerated ? new GeneratedSetup(config, this.folder, platform, warn) : undefined
    this.database =
      isGenerated && config.dataFolder ? new Database(config.dataFolder, warn, lossesTo(observer)) : undefined
    this.absent = lt(config.installation.version, '2.1.0')
      ? this.database && new AbsentSessions(this.database, this.observation)
      : undefined
  }

  start(retained?: Message[]): Promise<RunningEngine> {
    const running = this.prepareAndRun(retained)
    this.started = running.catch(() => undefined)
    return running
  }

  async stop(): Promise<void> {
    this.stopping.abort()
    this.relay?.stopAccepting()
    this.observation.close()
    this.connected?.requests.close()
    await this.started
    await this.mosquitto?.stop()
    this.connected?.proxy.close()
    this.relay?.close()
    await this.generated?.removeSocket()
    if (this.connected) await this.database?.keepGoodCopy()
  }

  async settle(): Promise<void> {
    await this.runningParts.monitor.settle().catch(this.unlessStopping)
  }

  async clients(): Promise<ClientInfo[]> {
    await this.connected?.monitor.ping()
    await this.mosquitto?.readLog()
    return this.observation.connected.devices.map(({ client }) => client)
  }

  async sessions(): Promise<SessionInfo[]> {
    const unknown = { expiresAt: null, subscriptions: null, queued: null, queuedBytes: null }
    const known = { connected: true, lastSeenAt: Date.now() }
    return (await this.clients()).map(({ id, username }) => ({ id, username, ...known, ...unknown }))
  }

  endSession(id: string): Promise<boolean> {
    return this.takeOver(id, 0)
  }

  disconnectClient(id: string): Promise<boolean> {
    return this.takeOver(id, NEVER_EXPIRES)
  }

  async stats(): Promise<EngineStats> {
    const { monitor } = this.runningParts
    await monitor.freshCounters().catch(this.unlessStopping)
    return this.observation.stats(monitor)
  }

  async publish(message: Message): Promise<void> {
    await this.runningParts.requests.publish(message)
  }

  async retainedTopics(filter: string): Promise<string[]> {
    const { requests, mosquitto } = this.runningParts
    const cutShort = new Set<string>()
    const note = (clientId: string): void => void cutShort.add(clientId)
    this.observation.log.on('dropping', note)
    return requests
      .retainedTopics(filter, (clientId) => mosquitto.readLog().then(() => cutShort.has(clientId)))
      .finally(() => this.observation.log.off('dropping', note))
  }

  applyAccess(access: AccessPolicy): Promise<void> {
    return this.reloads.run(async () => {
      await this.files.writeAccess(access)
      await this.reload(access)
    })
  }

  applyTls(tls: TlsMaterial): Promise<void> {
    return this.reloads.run(async () => {
      // A reload reads the clients' authorities only along with a revocation list.
      const { settings, tls: first } = this.config
      if (settings.tlsPort !== null && tls.crl === undefined && tls.clientCa !== first?.clientCa) {
        throw this.restartBecause(new Error('it reads "tlsCa" only when it starts.'))
      }
      await this.files.writeTls(tls)
      await this.reload(this.access)
      this.relay?.applyTls(tls)
    })
  }

  async checkRestart(ownListeners: Listener[]): Promise<void> {
    const { checkOwnConfig } = await import('./config/own-check.js')
    await checkOwnConfig(this.config, this.folder, this.platform, ownListeners)
  }

  private get files(): GeneratedSetup {
    if (this.generated) return this.generated
    throw new Error('Logins and certificates come from the file that "configPath" names.')
  }

  private get runningParts(): RunningParts {
    if (this.connected) return this.connected
    throw new Error(
      `This is unavailable, because no listener in ${this.config.settings.configPath} can be used. ` +
        'The warnings in "status" say why.',
    )
  }

  private async prepareAndRun(retained: Message[] | undefined): Promise<RunningEngine> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 })
    const [setup] = await Promise.all([
      this.generated?.write() ?? ownSetup(this.config, this.folder, this.platform),
      this.database?.repair(),
    ])
    if (retained) await this.database?.replaceRetained(retained)
    await this.absent?.beforeStart((await this.files.internalAccount()).username)
    const mosquitto = (this.mosquitto = await this.launch(setup))
    const { listeners, notices } = setup
    const running = { pid: mosquitto.pid, version: this.config.installation.version, listeners, notices }
    void mosquitto.ended.then(({ how }) => this.fail(new Error(`Mosquitto ${how}.`)))
    await this.openWebSockets(mosquitto, setup)
    try {
      return { ...running, link: await this.connect(mosquitto, setup) }
    } catch (cause) {
      if (this.generated) {
        throw new Error(`Mosquitto started, but cannot be reached. ${messageOf(cause)}`, { cause })
      }
      return { ...running, link: undefined, notices: [...notices, unreachableNotice(this.config, cause)] }
    }
  }

  private launch(setup: Setup): Promise<MosquittoProcess> {
    const { platform, database, config, observation } = this
    return launch({
      installation: config.installation,
      setup,
      platform,
      logFile: platform.logFile && path.join(this.folder, platform.logFile),
      log: observation.log,
      database,
      configPath: config.settings.configPath,
      signal: this.stopping.signal,
      logIsFull: (tail) => void this.reloads.run(() => this.beginNewLog(tail)),
      warn: warningsTo(this.observer),
    })
  }

  /** Loaded only when it is used, which keeps the process small. */
  private async openWebSockets(mosquitto: MosquittoProcess, { relay: setup }: Setup): Promise<void> {
    if (!setup) return
    const { WebSocketRelay } = await import('./clients/websocket-relay.js')
    const relay = (this.relay = new WebSocketRelay(this.config, setup, this.observer, () =>
      mosquitto.readLog(),
    ))
    this.observation.log.reword = (line) => relay.reword(line)
    await relay.open()
  }

  /** It takes a reload, which with a config of the user's own would also put half-made changes in force. */
  private async beginNewLog(tail: LogTail): Promise<void> {
    try {
      if (!this.generated) throw new Error('it runs a config of your own.')
      this.generated.logTo(path.basename(tail.expectOther()))
      await this.generated.writeAccess(this.access)
      await this.reload(this.access, { mustBegin: false })
    } catch (error) {
      warningsTo(this.observer)(
        `Mosquitto's log in ${this.folder} grows until the broker restarts, because ${messageOf(error)}`,
      )
    }
  }

  private async connect(mosquitto: MosquittoProcess, setup: Setup): Promise<RunningEngine['link']> {
    const { access, monitor } = await this.observation.enter(setup.loginEndpoints, mosquitto.pid)
    const lost = (error: Error): void => {
      // If the process has ended, that is the better explanation.
      void settlesWithin(EXIT_NOTICE_MS, mosquitto.ended).then(() => this.fail(error))
    }
    const proxy = new LinkProxy(this.access.internal, access, lost)
    this.connected = {
      mosquitto,
      monitor: monitor.on('lost', lost),
      requests: new HostRequests(access, monitor.counters),
      proxy,
    }
    await this.database?.keepGoodCopy()
    return proxy.open()
  }

  /** After a reload that fails, 2.0 runs on with no rules at all, so it is replaced. */
  private async reload(access: AccessPolicy, { mustBegin } = { mustBegin: true }): Promise<void> {
    const { observation, absent, config } = this
    await reload(
      { ...this.runningParts, observation, absent, settings: config.settings },
      this.access,
      access,
    ).catch((cause: unknown) => {
      throw cause instanceof NotBegun && !mustBegin ? cause : this.restartBecause(cause)
    })
    this.access = access
    this.relay?.applyAccess(access)
  }

  private async takeOver(id: string, expiryS: number): Promise<boolean> {
    if (!(await this.clients()).some((client) => client.id === id)) return false
    await this.runningParts.requests.takeOver(id, expiryS)
    return true
  }

  private restartBecause(cause: unknown): Error {
    const message = `Mosquitto could not take the change, and is restarted: ${messageOf(cause)}`
    const error = new Error(message, { cause })
    this.fail(error)
    return error
  }

  private save(): void {
    if (!this.database) return
    if (this.platform.savesOnRequest) void this.connected?.mosquitto.ask('save')
    void this.database.refreshGoodCopy()
  }

  /** A question that a stop overtakes is answered with what is known. */
  private readonly unlessStopping = (error: unknown): void => {
    if (!this.stopping.signal.aborted) throw error
  }

  private fail(error: Error): void {
    if (!this.stopping.signal.aborted) this.observer.failed(error)
  }
}
