// Node-RED awaits neither input nor close handlers, and a rejection that nobody catches ends its process.
import type { Node, NodeMessage } from 'node-red'
import { toError } from '../../lib/base/errors'

export type FlowMessage = NodeMessage & Record<string, unknown>

/** Ends every input in exactly one `done`: when the handler has finished, or with what it threw. */
export function onInput(
  node: Node,
  handle: (msg: FlowMessage, send: (msg: FlowMessage) => void) => Promise<void>,
): void {
  node.on('input', (msg, send, done) => {
    handle(msg, send).then(
      () => done(),
      (error: unknown) => done(toError(error)),
    )
  })
}

/** `removed` is true when the node was deleted or disabled. */
export function onClose(node: Node, close: (removed: boolean) => Promise<void>): void {
  // Node-RED waits for a close handler only if it declares the `done` parameter.
  node.on('close', (removed: boolean, done: () => void) => {
    close(removed)
      .catch((error: unknown) => node.error(toError(error)))
      .finally(done)
  })
}
