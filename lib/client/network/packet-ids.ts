// The outbox and MQTT.js number their packets apart from each other, so each has half of the range.
import type { IClientOptions } from 'mqtt'

export const LAST_MESSAGE_ID = 0x7fff
const LAST_ID = 0xffff

/** MQTT.js itself skips a number that is still in use. */
export function subscriptionIds(): NonNullable<IClientOptions['messageIdProvider']> {
  let last = LAST_ID
  return {
    allocate: () => (last = last === LAST_ID ? LAST_MESSAGE_ID + 1 : last + 1),
    getLastAllocated: () => last,
    register: () => true,
    deallocate: () => undefined,
    clear: () => undefined,
  }
}
