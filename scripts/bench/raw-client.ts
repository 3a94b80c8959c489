import { generate } from 'mqtt-packet'
import { randomUUID } from 'node:crypto'
import { connect, type Socket } from 'node:net'

const CONNACK = 2
const PUBLISH = 3
const PUBACK = 4
const SUBACK = 9

/** An MQTT client that only counts, on a bare socket, so that it is far faster than any broker. */
export class RawClient {
  received = 0
  acknowledged = 0
  /** Called after each read. */
  onProgress: () => void = () => undefined
  private rest: Buffer | undefined
  private awaited: { type: number; resolve(): void; reject(error: Error): void } | undefined

  private constructor(
    readonly socket: Socket,
    private readonly protocolVersion: 4 | 5,
  ) {
    socket.on('data', (chunk) => this.read(chunk))
    socket.on('error', (error) => this.awaited?.reject(error))
    socket.on('close', () => this.awaited?.reject(new Error('The broker closed a connection.')))
  }

  static async connect(
    port: number,
    {
      clientId = randomUUID(),
      clean = true,
      protocolVersion = 4,
    }: { clientId?: string; clean?: boolean; protocolVersion?: 4 | 5 } = {},
  ): Promise<RawClient> {
    const client = new RawClient(connect({ port, host: '127.0.0.1', noDelay: true }), protocolVersion)
    await client.ask(generate({ cmd: 'connect', clientId, clean, protocolVersion, keepalive: 0 }), CONNACK)
    return client
  }

  async subscribe(topic: string, qos: 0 | 1): Promise<this> {
    await this.ask(
      generate(
        { cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos }] },
        { protocolVersion: this.protocolVersion },
      ),
      SUBACK,
    )
    return this
  }

  close(): void {
    this.socket.destroy()
  }

  private ask(packet: Buffer, type: number): Promise<void> {
    this.socket.write(packet)
    return new Promise((resolve, reject) => (this.awaited = { type, resolve, reject }))
  }

  private read(chunk: Buffer): void {
    const bytes = this.rest ? Buffer.concat([this.rest, chunk]) : chunk
    const acks: number[] = []
    let at = 0
    while (at + 1 < bytes.length) {
      // No scene sends 16 KiB, so a length has one byte or two.
      const low = bytes[at + 1] ?? 0
      const body = at + (low < 0x80 ? 2 : 3)
      const end = body + (low < 0x80 ? low : (low & 0x7f) + 128 * (bytes[at + 2] ?? 1))
      if (end > bytes.length) break
      const first = bytes[at] ?? 0
      const type = first >> 4
      if (type === PUBLISH) {
        this.received++
        const id = first & 0b110 ? body + 2 + bytes.readUInt16BE(body) : 0
        if (id > 0) acks.push(PUBACK << 4, 2, bytes[id] ?? 0, bytes[id + 1] ?? 0)
      } else if (type === PUBACK) {
        this.acknowledged++
      } else if (type === this.awaited?.type) {
        if (type === CONNACK && bytes[body + 1] !== 0)
          this.awaited.reject(new Error('The broker refused a client.'))
        this.awaited.resolve()
      }
      at = end
    }
    this.rest = at < bytes.length ? bytes.subarray(at) : undefined
    if (acks.length > 0) this.socket.write(Buffer.from(acks))
    this.onProgress()
  }
}
