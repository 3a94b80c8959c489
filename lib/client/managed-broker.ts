import type { Login } from '../mqtt/message'

/** Where the package's own clients reach a broker that it runs. The port changes with each start. */
export interface Link extends Partial<Login> {
  host: string
  port: number
  protocolVersion: 4 | 5
}

/** A broker node, as its clients see it. One object stands for it across deploys and restarts. */
export interface ManagedBroker {
  readonly id: string
  /** Present while the broker runs and can be reached. */
  readonly link: Link | undefined
  /** The broker hangs up on a larger packet. Undefined while its settings are wrong. */
  readonly maxPacketSize: number | undefined
  /** Calls back each time `link` appears or goes. Returns a function that ends the watch. */
  watchLink(listener: () => void): () => void
  /**
   * Asks the broker to wait, for a few seconds at most, before it stops because its node has closed, so that
   * a client that is closing too can send its last messages. Returns a function that lets go.
   */
  hold(): () => void
  /** Shows in the broker's status that something stored for it has been lost. */
  reportLoss?(message: string): void
}

/** The user property by which the embedded engine makes itself known in an MQTT 5 CONNACK. */
export const EMBEDDED_ENGINE_MARK = { engine: 'mqtt-manager' }

export function isEmbeddedEngine({
  limits,
}: {
  limits: { userProperties?: Record<string, unknown> | undefined }
}): boolean {
  return limits.userProperties?.engine === EMBEDDED_ENGINE_MARK.engine
}
