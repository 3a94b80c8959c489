import { ClockJumps } from '../../../base/clock'
import { Serial } from '../../../base/serial'
import { readTimes, writeTimes } from './time-record'

const WRITE_DELAY_MS = 2_000
const MAX_UNCONFIRMED = 10_000

export interface Departure {
  username: string | null
  /** Null if it was not seen to leave, as after a crash. */
  leftAt: number | null
  /** What "sessionExpiry" counts from. */
  absentSince: number
  /** By the interval that an MQTT 5 client asked for. */
  endsAt: number | null
}

/** The absent devices that have a session, and when they left. Mosquitto keeps no such time. */
export class Departures {
  readonly confirmed = new Map<string, Departure>()
  /** MQTT 5 clients that started clean. The log does not show whether they asked for a lasting session. */
  readonly unconfirmed = new Map<string, Departure>()
  private readonly writes = new Serial()
  private readonly jumps = new ClockJumps()
  private timer: NodeJS.Timeout | undefined
  private file: string | undefined

  /** From now on the times are kept in the file. Returns those that it holds, with none in the future. */
  async open(file: string): Promise<Map<string, number>> {
    const times = await readTimes((this.file = file))
    const now = this.now()
    return new Map([...times].map(([id, time]) => [id, Math.min(time, now)]))
  }

  /** The wall clock's time. If that has been set, all departures move with it, so that no absence grows by a jump. */
  now(): number {
    const jumpMs = this.jumps.take()
    for (const departure of jumpMs === 0 ? [] : [...this.confirmed.values(), ...this.unconfirmed.values()]) {
      departure.absentSince += jumpMs
      if (departure.leftAt !== null) departure.leftAt += jumpMs
      if (departure.endsAt !== null) departure.endsAt += jumpMs
      this.changed()
    }
    return Date.now()
  }

  get(id: string): Departure | undefined {
    return this.confirmed.get(id) ?? this.unconfirmed.get(id)
  }

  confirm(id: string, departure: Departure): void {
    if (this.confirmed.get(id)?.leftAt !== departure.leftAt) this.changed()
    this.unconfirmed.delete(id)
    this.confirmed.set(id, departure)
  }

  suspect(id: string, departure: Departure): void {
    const [oldest = ''] = this.unconfirmed.keys()
    if (this.unconfirmed.size >= MAX_UNCONFIRMED) this.unconfirmed.delete(oldest)
    this.unconfirmed.set(id, departure)
  }

  delete(id: string): void {
    this.unconfirmed.delete(id)
    if (this.confirmed.delete(id)) this.changed()
  }

  async close(): Promise<void> {
    if (this.timer) this.write()
    this.file = undefined
    await this.writes.run(() => undefined)
  }

  private changed(): void {
    if (this.file !== undefined) this.timer ??= setTimeout(() => this.write(), WRITE_DELAY_MS)
  }

  private write(): void {
    const { file } = this
    clearTimeout(this.timer)
    this.timer = undefined
    const times = new Map([...this.confirmed].map(([id, { absentSince }]) => [id, absentSince]))
    if (file !== undefined) void this.writes.run(() => writeTimes(file, times))
  }
}
