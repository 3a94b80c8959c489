import { spawnSync } from 'node:child_process'
import { accessSync, constants } from 'node:fs'

// Mosquitto installs its own handlers, so a signal that it inherits as ignored still stops it. A blocked one does
// not. SIGTERM has to stay, as the one way to ask it to stop.
const ENV = ['/usr/bin/env', '--block-signal=INT'] as const

let isSupported: boolean | undefined

function canRun(binary: string): boolean {
  try {
    accessSync(binary, constants.X_OK)
    // It would take this for a variable.
    return !binary.includes('=')
  } catch {
    return false
  }
}

/**
 * The command that runs Mosquitto so that it outlasts a SIGINT to every process of Node-RED's service. That takes
 * the `env` of GNU coreutils 8.31 or later, which becomes Mosquitto and so has its process id.
 */
export function shieldedCommand(binary: string, args: string[]): [program: string, args: string[]] {
  const [env, option] = ENV
  isSupported ??= process.platform === 'linux' && spawnSync(env, [option], { stdio: 'ignore' }).status === 0
  return isSupported && canRun(binary) ? [env, [option, binary, ...args]] : [binary, args]
}
