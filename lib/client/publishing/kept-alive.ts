import { EventEmitter } from 'node:events'

const VALUE_BYTES = 8
// A request or socket leads to the whole server, which is alive anyway.
const EMITTER_BYTES = 2_048
// Small buffers share the blocks of a pool, of which the latest are alive anyway.
const FREE_BUFFER_BYTES = 2 * Buffer.poolSize

/** Roughly the memory behind a `msg`. */
export interface Weight {
  bytes: number
  /** A buffer keeps all of the memory that it is a view of, which other messages may share. */
  buffers: ArrayBufferLike[] | undefined
}

function addInner(root: object, weight: Weight): void {
  // A set visits what is added while it is iterated, and nothing twice.
  const objects = new Set([root])
  const add = (value: unknown): void => {
    weight.bytes += typeof value === 'string' ? value.length : VALUE_BYTES
    if (typeof value === 'object' && value !== null) objects.add(value)
  }
  for (const object of objects) {
    if (ArrayBuffer.isView(object)) (weight.buffers ??= []).push(object.buffer)
    else if (object instanceof ArrayBuffer) (weight.buffers ??= []).push(object)
    else if (object instanceof EventEmitter) weight.bytes += EMITTER_BYTES
    else if (Array.isArray(object) || object instanceof Set) object.forEach(add)
    else if (object instanceof Map) [...object].flat().forEach(add)
    // By their descriptors, so that no getter runs.
    else for (const { value } of Object.values(Object.getOwnPropertyDescriptors(object))) add(value)
  }
}

/** `sent` is the payload as it will be sent. */
export function weigh(msg: Record<string, unknown>, sent: Buffer | string): Weight {
  const weight: Weight = { bytes: 0, buffers: undefined }
  for (const name in msg) {
    const value = msg[name]
    const isObject = typeof value === 'object' && value !== null
    // Text is sent as it is, and an object is taken to be the size of its JSON.
    if (name === 'payload' && typeof sent === 'string') weight.bytes += isObject ? sent.length : 0
    else if (isObject) addInner(value, weight)
    else if (typeof value === 'string' && name !== 'topic' && name !== '_msgid') weight.bytes += value.length
  }
  return weight
}

/** Counts the inputs of waiting messages. Node-RED keeps each whole `msg` until its `done` is called. */
export class KeptAlive {
  private valueBytes = 0
  private bufferBytes = 0
  private readonly users = new Map<ArrayBufferLike, number>()

  get bytes(): number {
    return this.valueBytes + Math.max(0, this.bufferBytes - FREE_BUFFER_BYTES)
  }

  growthBy(weight: Weight): number {
    if (!weight.buffers) return weight.bytes
    const before = this.bytes
    this.count(weight, 1)
    const growth = this.bytes - before
    this.count(weight, -1)
    return growth
  }

  count({ bytes, buffers }: Weight, change: 1 | -1): void {
    this.valueBytes += change * bytes
    if (!buffers) return
    for (const buffer of buffers) {
      const before = this.users.get(buffer) ?? 0
      const after = before + change
      if (before === 0 || after === 0) this.bufferBytes += change * buffer.byteLength
      if (after === 0) this.users.delete(buffer)
      else this.users.set(buffer, after)
    }
  }
}
