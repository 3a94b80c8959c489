// What Linux knows of Mosquitto sooner than its counters do, or alone. Elsewhere these find nothing.
import { readFileSync } from 'node:fs'
import type { ConnectedClient } from '../monitor/connected-clients'

const ESTABLISHED = '01'
// The peer's window is shut.
const PROBE_TIMER = '04'
const FAR_BEHIND_BYTES = 256 * 1024

function readProc(file: string): string {
  try {
    return readFileSync(`/proc/${file}`, 'latin1')
  } catch {
    return ''
  }
}

/** Without its program and libraries. */
export function residentBytes(pid: number): number {
  return Number(/^RssAnon:\s*(\d+) kB/m.exec(readProc(`${pid}/status`))?.[1] ?? 0) * 1024
}

const portOf = (address = ''): number => parseInt(address.slice(-4), 16)

/** Mosquitto keeps a copy of every further message for each client whose socket is full. */
export function stalledReaders(devices: ConnectedClient[], listenerPorts: number[]): ConnectedClient[] {
  const stalled = new Map<number, number[]>()
  for (const row of (readProc('net/tcp') + readProc('net/tcp6')).split('\n')) {
    const [, local, remote, state, queues = '', timer = '', retries = ''] = row.trim().split(/\s+/)
    const unsentBytes = parseInt(queues, 16)
    if (state !== ESTABLISHED || unsentBytes === 0 || !listenerPorts.includes(portOf(local))) continue
    if (timer.startsWith(PROBE_TIMER) || parseInt(retries, 16) > 1 || unsentBytes >= FAR_BEHIND_BYTES) {
      stalled.set(portOf(remote), [...(stalled.get(portOf(remote)) ?? []), portOf(local)])
    }
  }
  return devices.filter(({ peer, listenerPort }) =>
    stalled.get(peer.port)?.some((port) => port === (listenerPort ?? port)),
  )
}
