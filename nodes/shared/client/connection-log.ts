import type { NodeAPI } from 'node-red'
import type { Connection } from '../../../lib/client/connection'

/** Writes what happens to a connection to Node-RED's log: once for all its nodes, and a lasting fault only once. */
export function logConnection(RED: NodeAPI, connection: Connection): void {
  const { manager } = connection.options
  const { clientId, address } = connection
  const subject =
    manager === undefined ? `${clientId}@${address}` : `Link to broker node ${manager} as ${clientId}`
  const line = (text: string): string => `[mqtt-manager] ${subject}: ${text}`
  let lastSaid: string | undefined
  const say = (level: 'info' | 'warn', text: string): void => {
    if (text !== lastSaid) RED.log[level](line(text))
    lastSaid = text
  }
  connection.on('warning', (message) => say('warn', message))
  connection.on('loss', (message) => {
    say('warn', message)
    connection.broker?.reportLoss?.(message)
  })
  connection.on('state', (state) => {
    if (state.name === 'connected') say('info', 'Connected.')
    else if (state.name === 'waiting' || !state.cause) return
    else if (state.name === 'connecting') say('warn', state.cause.message)
    else
      say(
        'warn',
        `Gave up connecting. Deploy, or send the connect action, to try again. ${state.cause.message}`,
      )
  })
}
