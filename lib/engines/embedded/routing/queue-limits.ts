import type { QoS } from '../../../mqtt/message'
import type { LimitName, LimitSettings } from '../limits/limits'
import { QUEUED_BYTES } from '../sessions/queue'
import { ROW_BYTES } from '../store/database/format'
import type { Store } from '../store/store'
import type { StoredMessage } from '../store/stored-message'
import type { Recipient } from './recipient'

const NO_SPARE_ROOM = { count: 0, bytes: 0 }

function ownLimit(
  recipient: Recipient,
  size: number,
  store: Store,
  settings: LimitSettings,
): LimitName | undefined {
  const { inMemory, record } = recipient.session.queue
  const [unsaved, saved] = [inMemory.sizeFor(recipient), record?.backlog.sizeFor(recipient) ?? NO_SPARE_ROOM]
  const count = unsaved.count + saved.count
  // An empty queue takes a message of any size, so that the packet limit alone decides what is too large.
  if (count === 0) return undefined
  // There is room to replay every retained value once, on top of the queue's own limits.
  const spare = recipient.replayed ? store.retained : NO_SPARE_ROOM
  if (count >= settings.maxQueuedMessages + spare.count) return 'maxQueuedMessages'
  return unsaved.bytes + saved.bytes + size > settings.maxQueuedBytes + spare.bytes
    ? 'maxQueuedBytes'
    : undefined
}

/** The limit or budget that keeps this message out of the recipient's queue, if there is one. */
export function limitFor(
  recipient: Recipient,
  message: StoredMessage,
  qos: QoS,
  store: Store,
  settings: LimitSettings,
): LimitName | undefined {
  const { queue, record } = recipient.session
  const { size } = message
  const own = ownLimit(recipient, size, store, settings)
  if (own) return own
  if (record && qos > 0) {
    // A publisher waits for the disk to catch up, and a subscriber that is due the retained values does not.
    if (recipient.replayed && !store.memory.mayServe(0, QUEUED_BYTES)) return 'maxMemoryBytes'
    if (!record.backlog.mayGrow()) return 'maxMemoryBytes'
    const { bytes, count } = record.backlog
    return record.disk.budget.mayKeep(bytes + count * ROW_BYTES, size + ROW_BYTES)
      ? undefined
      : 'maxDiskBytes'
  }
  // A message that is held already costs only its place in the queue, and a replayed one always is.
  const moreBytes = QUEUED_BYTES + (message.holders > 0 ? 0 : size)
  const heldBytes = queue.memoryBytes - queue.inMemory.replayed.bytes
  const { memory } = store
  const fits = queue.writer ? memory.mayServe(heldBytes, moreBytes) : memory.mayKeep(heldBytes, moreBytes)
  return fits ? undefined : 'maxMemoryBytes'
}
