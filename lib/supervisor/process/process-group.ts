import { readdir, readFile } from 'node:fs/promises'
import { setTimeout as delay } from 'node:timers/promises'

/** On Windows the system itself ends a Node.js process's children with it. */
export const HAS_PROCESS_GROUPS = process.platform !== 'win32'

// Time for a Mosquitto whose host was killed to save its data.
const PATIENCE_MS = 2_000
const POLL_MS = 20

/** Returns whether the group still had a member. */
function signalGroup(leader: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(-leader, signal)
  } catch {
    return false
  }
}

/** An orphan that has ended stays in its group until it is reaped, which in many containers is never. */
async function hasLivingMember(leader: number): Promise<boolean> {
  if (!signalGroup(leader, 0)) return false
  if (process.platform !== 'linux') return true
  const pids = (await readdir('/proc').catch(() => [])).filter((name) => /^\d+$/.test(name))
  for (const pid of pids) {
    const stat = await readFile(`/proc/${pid}/stat`, 'latin1').catch(() => '')
    const [state, , group] = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
    if (Number(group) === leader && state !== 'Z') return true
  }
  return false
}

/**
 * Ends whatever a host that has just exited left running. The group is certainly ours: the system does not
 * reuse its number while it has a member.
 */
export async function endProcessGroup(leader: number): Promise<void> {
  if (!HAS_PROCESS_GROUPS || !signalGroup(leader, 'SIGTERM')) return
  signalGroup(leader, 'SIGCONT')
  const deadline = performance.now() + PATIENCE_MS
  while (performance.now() < deadline && (await hasLivingMember(leader))) await delay(POLL_MS)
  signalGroup(leader, 'SIGKILL')
}
