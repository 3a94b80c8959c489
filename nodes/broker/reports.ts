import type { Node, NodeAPI } from 'node-red'
import type { OutputSettings } from '../../lib/settings/broker'
import type { LogEntry } from '../../lib/supervisor/status/broker-log'
import type { Supervisor } from '../../lib/supervisor/supervisor'
import { nodeStatusOf } from './status'

// More than the host's rate limits let through in the longest deploy.
const MAX_WAITING_REPORTS = 10_000

interface ReportTarget {
  node: Node
  settings: OutputSettings
}

type Report = (target: ReportTarget) => void

function send({ node, settings }: ReportTarget, level: string, payload: unknown): void {
  node.send({ topic: `${settings.topicPrefix}/${level}`, payload })
}

function log(target: ReportTarget, { level, line }: LogEntry): void {
  const { emitLogs, logToConsole, logToTerminal } = target.settings
  const stream = level === 'info' ? 'stdout' : 'stderr'
  if (emitLogs) send(target, stream, line)
  if (logToConsole) target.node.warn(line)
  if (logToTerminal) process[stream].write(`${line}\n`)
}

function notify(target: ReportTarget, level: 'event' | 'update', payload: object): void {
  if (target.settings.emitEvents) send(target, level, { ...payload })
}

/** Shows on a broker's node, and sends from it, what the broker says unasked. Through a deploy, that waits. */
export class Reports {
  private target: ReportTarget | undefined
  private waiting: Report[] = []

  constructor(
    private readonly RED: NodeAPI,
    private readonly broker: Supervisor,
  ) {
    broker.on('change', () => this.showStatus())
    broker.on('log', (entry) => this.deliver((target) => log(target, entry)))
    broker.on('event', (event) => this.deliver((target) => notify(target, 'event', event)))
    broker.on('update', (info) => this.deliver((target) => notify(target, 'update', info)))
    broker.on('notice', (message) => {
      // With `logToConsole` it is there already, as a log line.
      this.deliver(({ node, settings }) => {
        if (!settings.logToConsole) node.warn(message)
      })
    })
    // An error reaches Catch nodes only with a message beside it.
    broker.on('fault', (error) => {
      this.deliver(({ node, settings }) => node.error(error, { topic: `${settings.topicPrefix}/event` }))
    })
  }

  attach(node: Node, settings: OutputSettings): void {
    const target = (this.target = { node, settings })
    this.showStatus()
    for (const report of this.waiting.splice(0)) report(target)
  }

  /** Until the next `attach`. */
  detach(): void {
    this.target = undefined
  }

  /** For a node that has gone and has no successor yet. */
  end(node: Node): void {
    if (this.target?.node === node) this.detach()
    this.waiting = []
  }

  private showStatus(): void {
    this.target?.node.status(nodeStatusOf(this.RED, this.broker))
  }

  private deliver(report: Report): void {
    if (this.target) report(this.target)
    else if (this.waiting.length < MAX_WAITING_REPORTS) this.waiting.push(report)
  }
}
