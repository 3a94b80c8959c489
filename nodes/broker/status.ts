import type { NodeAPI, NodeStatus } from 'node-red'
import type { Supervisor } from '../../lib/supervisor/supervisor'
import { brief } from '../shared/status-text'

export function nodeStatusOf(RED: NodeAPI, { state, notices, maintenance }: Supervisor): NodeStatus {
  const say = (key: string, values?: Record<string, string>): string => RED._(`broker-status.${key}`, values)
  if (maintenance.progress !== undefined)
    return { fill: 'blue', shape: 'ring', text: brief(maintenance.progress) }
  switch (state.name) {
    case 'running': {
      const ports = state.engine.listeners.map(({ port }) => port).join(', ')
      const running = ports === '' ? say('running') : say('running-on', { ports })
      const text = [running, ...new Set(notices.map(({ name }) => say(name)))].join('; ')
      return { fill: notices.length > 0 ? 'yellow' : 'green', shape: 'dot', text }
    }
    case 'failed':
      return { fill: 'red', shape: 'ring', text: brief(state.cause.message) }
    case 'stopped':
      return { fill: 'grey', shape: 'ring', text: say('stopped') }
    case 'installing':
      return { fill: 'blue', shape: 'ring', text: say('installing') }
    case 'starting':
    case 'stopping':
      return { fill: 'yellow', shape: 'ring', text: say(state.name) }
  }
}
