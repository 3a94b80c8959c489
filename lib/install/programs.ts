// The one way in which installing runs another program.
import { spawn, type ChildProcess } from 'node:child_process'
import path from 'node:path'
import type { Readable } from 'node:stream'
import { codeOf, messageOf } from '../base/errors'
import { findProgram, type Machine } from './machine'

const DEFAULT_TIMEOUT_MS = 15 * 60_000
const KEPT_OUTPUT_CHARACTERS = 256 * 1024
const QUOTED_LINES = 6
const QUOTED_CHARACTERS = 800
// A daemon that the program started may keep its pipes open for good.
const LAST_OUTPUT_MS = 1_000
const HAS_SESSIONS = process.platform !== 'win32'

/** A program, by name or by path, and its arguments. */
export type CommandLine = readonly [program: string, ...args: string[]]

export interface RunOptions {
  /** What errors call the program, if it is started through another. */
  name?: string
  /** Added to the machine's variables. */
  environment?: NodeJS.ProcessEnv
  cwd?: string
  signal?: AbortSignal
  timeoutMs?: number
}

export interface ProgramResult {
  /** The exit code, or the signal that ended the program. */
  status: number | string
  stdout: string
  stderr: string
}

function collect(stream: Readable): () => string {
  let text = ''
  stream.setEncoding('utf8').on('data', (chunk: string) => {
    text = (text + chunk).slice(-KEPT_OUTPUT_CHARACTERS)
  })
  return () => text
}

function killWithChildren(child: ChildProcess): void {
  try {
    if (HAS_SESSIONS && child.pid !== undefined) process.kill(-child.pid, 'SIGKILL')
    else child.kill()
  } catch {
    // It has just ended by itself.
  }
}

function ending(child: ChildProcess): Promise<ProgramResult['status']> {
  return new Promise((resolve, reject) => {
    child.once('error', reject).once('exit', (code, signal) => {
      const finish = (): void => resolve(code ?? signal ?? 0)
      const timer = setTimeout(finish, LAST_OUTPUT_MS)
      child.once('close', () => {
        clearTimeout(timer)
        finish()
      })
    })
  })
}

/** Runs a program to its end, whatever its exit code. It has no input and no terminal, so it cannot prompt. */
export async function attempt(
  machine: Machine,
  [program, ...args]: CommandLine,
  {
    name = path.basename(program),
    environment,
    cwd,
    signal,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  }: RunOptions = {},
): Promise<ProgramResult> {
  const file = path.isAbsolute(program) ? program : await findProgram(machine, program)
  if (file === undefined) throw new Error(`The program ${program} is not installed.`)
  signal?.throwIfAborted()
  const child = spawn(file, args, {
    cwd,
    // Output is matched as English text.
    env: { ...machine.environment, LC_ALL: 'C', ...environment },
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: HAS_SESSIONS,
    windowsHide: true,
  })
  const [stdout, stderr] = [collect(child.stdout), collect(child.stderr)]
  let timeout: Error | undefined
  const kill = (): void => killWithChildren(child)
  const timer = setTimeout(() => {
    timeout = new Error(`${name} did not finish within ${timeoutMs / 1000} s.`)
    kill()
  }, timeoutMs)
  signal?.addEventListener('abort', kill)
  try {
    const status = await ending(child).catch((cause: unknown) => {
      throw new Error(`${file} cannot be run (${codeOf(cause) ?? messageOf(cause)}).`, { cause })
    })
    signal?.throwIfAborted()
    if (timeout) throw timeout
    return { status, stdout: stdout(), stderr: stderr() }
  } finally {
    clearTimeout(timer)
    signal?.removeEventListener('abort', kill)
    child.stdout.destroy()
    child.stderr.destroy()
  }
}

/** The end of what a program said, on one line. */
export function lastWords({ stdout, stderr }: ProgramResult): string {
  const lines = (stderr.trim() || stdout.trim()).split(/\s*[\r\n]\s*/)
  return lines.slice(-QUOTED_LINES).join(' ').slice(-QUOTED_CHARACTERS) || 'it gave no reason'
}

export function failure(program: string, outcome: ProgramResult): Error {
  return new Error(`${path.basename(program)} failed (${outcome.status}): ${lastWords(outcome)}`)
}

/** As `attempt`, for a program that has to succeed. Returns its output. */
export async function run(machine: Machine, command: CommandLine, options?: RunOptions): Promise<string> {
  const outcome = await attempt(machine, command, options)
  if (outcome.status !== 0) throw failure(options?.name ?? command[0], outcome)
  return outcome.stdout
}
