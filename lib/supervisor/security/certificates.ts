import { isDeepStrictEqual } from 'node:util'
import type { TlsMaterial } from '../../access/policy'
import { fingerprintOfSources, loadTls, type LoadedTls, type TlsSource } from '../../access/tls/load'
import { DAY_MS, formatTime, holdsNow } from '../../access/tls/validity'
import { isWithin } from '../../base/clock'
import { messageOf } from '../../base/errors'
import type { BrokerSettings } from '../../settings/broker'
import { wantedListeners } from '../../settings/listeners'
import { stateFolder } from '../../storage/folders'
import type { SecuredBroker } from './secured-broker'
import { certificateNotices, type Notice } from '../status/notices'

// Polling sees what file watchers miss: a swapped symbolic link, a Docker mount, a network share.
const POLL_MS = 1_000
const HOUR_MS = 60 * 60 * 1000

/** A certificate that works is not given up for one that does not, or not yet. */
function checkReplacement(current: LoadedTls, next: LoadedTls): void {
  const { startsAt, expiresAt } = next.periods.tlsCert
  if (holdsNow(next.periods.tlsCert) || !holdsNow(current.periods.tlsCert)) return
  throw new Error(
    Date.now() < startsAt
      ? `The new certificate in "tlsCert" is not valid before ${formatTime(startsAt)}.`
      : `The new certificate in "tlsCert" expired on ${formatTime(expiresAt)}. Renew it.`,
  )
}

/** Keeps a running broker's certificates current, and warns of those that its owner has to renew. */
export class Certificates {
  /** What the broker was last given. */
  loaded: LoadedTls | undefined
  private source: TlsSource | undefined
  private timer: NodeJS.Timeout | undefined
  private seen = ''
  private tried = ''
  private reloadFault: string | undefined
  private warned = { messages: [] as string[], at: 0 }

  constructor(private readonly broker: SecuredBroker) {}

  get notices(): Notice[] {
    return this.loaded ? certificateNotices(this.loaded, this.reloadFault) : []
  }

  /** The certificates for a start, if a listener needs them. */
  async prepare(settings: BrokerSettings): Promise<TlsMaterial | undefined> {
    const { userDir, id } = this.broker
    this.loaded = this.source = this.reloadFault = undefined
    const needed = wantedListeners(settings).some(({ security }) => security === 'certificate')
    if (!needed || settings.configPath !== '') return undefined
    const reportLoss = (message: string): void => this.broker.reportLoss(message)
    const source = { settings, userDir, stateFolder: stateFolder(userDir, id), reportLoss }
    this.tried = this.seen = await this.stampOf(source)
    this.loaded = await loadTls(source)
    this.source = source
    // The supervisor warns of these as the broker starts.
    this.warned = { messages: this.notices.map(({ message }) => message), at: Date.now() }
    return this.loaded.material
  }

  watch(running: boolean): void {
    clearTimeout(this.timer)
    this.timer = undefined
    const { source } = this
    if (!running || !source) return
    const timer = (this.timer = setTimeout(() => {
      void this.poll(source).then(() => this.timer === timer && timer.refresh())
    }, POLL_MS).unref())
  }

  /** The hour is part of it, because time alone makes a renewal due or a new certificate valid. */
  private async stampOf(source: TlsSource): Promise<string> {
    return `${Math.floor(Date.now() / HOUR_MS)} ${await fingerprintOfSources(source)}`
  }

  private async poll(source: TlsSource): Promise<void> {
    const stamp = await this.stampOf(source)
    // A certificate and its key are written one after the other, so wait until the files are at rest.
    const atRest = stamp === this.seen
    this.seen = stamp
    if (atRest && stamp !== this.tried) {
      this.tried = stamp
      await this.broker.inTurn(() => this.reload(source))
    }
    if (this.timer) this.announce()
  }

  private async reload(source: TlsSource): Promise<void> {
    if (this.source !== source || this.broker.state.name !== 'running') return
    try {
      const next = await loadTls(source)
      if (this.loaded) checkReplacement(this.loaded, next)
      if (!isDeepStrictEqual(next.material, this.loaded?.material))
        await this.broker.ask('applyTls', next.material)
      this.loaded = next
      this.reloadFault = undefined
    } catch (error) {
      this.reloadFault = messageOf(error)
    }
  }

  /** Warns of each notice when it appears, and again once a day. */
  private announce(): void {
    const messages = this.notices.map(({ message }) => message)
    const reminderDue = !isWithin(DAY_MS, this.warned.at)
    if (!reminderDue && isDeepStrictEqual(messages, this.warned.messages)) return
    const news = messages.filter((message) => reminderDue || !this.warned.messages.includes(message))
    this.warned = { messages, at: Date.now() }
    for (const message of news) this.broker.warn(message)
    this.broker.emit('change')
  }
}
