import { randomInt } from 'node:crypto'
import { connect, createServer } from 'node:net'

// Below the range from which systems pick outgoing ports, so that no client takes one before its server does.
const PORTS = { min: 12_000, max: 32_000 }
const BLOCK_SIZE = 50
const BLOCKS = (PORTS.max - PORTS.min) / BLOCK_SIZE

export function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer()
    server.once('error', () => resolve(false))
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
  })
}

/** Holds a port until this process ends, however it ends. */
function hold(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref()
    server.once('error', () => resolve(false))
    server.listen(port, '127.0.0.1', () => resolve(true))
  })
}

/** A block of ports belongs to the process that holds its first one, so no two processes hand out the same. */
async function* ownPorts(): AsyncGenerator<number, never> {
  const firstBlock = randomInt(BLOCKS)
  for (let tried = 0; tried < BLOCKS; tried++) {
    const start = PORTS.min + ((firstBlock + tried) % BLOCKS) * BLOCK_SIZE
    if (!(await hold(start))) continue
    for (let port = start + 1; port < start + BLOCK_SIZE; port++) if (await isFree(port)) yield port
  }
  throw new Error(`No port from ${PORTS.min} to ${PORTS.max} is left.`)
}

const ports = ownPorts()

/** A port that is free, and that no other call returns while this process runs, in it or in another. */
export async function freePort(): Promise<number> {
  return (await ports.next()).value
}

export function isListening(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1')
    socket.once('error', () => resolve(false))
    socket.once('connect', () => {
      socket.destroy()
      resolve(true)
    })
  })
}
