import { brokerPath, get } from '../../shared/editor/admin-api'
import { copyToClipboard } from '../../shared/editor/clipboard'
import { iconButton } from '../../shared/editor/controls'
import { Outcome } from '../../shared/editor/outcome'
import { heading, row } from '../../shared/editor/rows'
import { t } from '../../shared/editor/text'
import type { DataRows } from './data-rows'
import { isInSubflow, type BrokerPanel } from './schema'

function defaultFolderRow(brokerId: string): JQuery {
  const outcome = new Outcome()
  const copy = iconButton(t('broker.default-folder.copy'), 'copy', () =>
    copyToClipboard(outcome.element.text()),
  )
  copy.prop('hidden', true)
  void outcome.follow(get<{ folder: string }>(brokerPath(brokerId, 'default-folder')), ({ folder }) => {
    outcome.show(folder)
    copy.prop('hidden', false)
  })
  return row(t('broker.default-folder.label'), [outcome.element, copy])
}

export function storageTab(panel: BrokerPanel, data: DataRows): JQuery[] {
  return [
    panel.flag('persistence'),
    panel.when(
      ({ persistence }) => persistence !== false,
      panel.text('persistenceLocation'),
      isInSubflow(panel) ? $() : defaultFolderRow(panel.node.id),
    ),
    data.orphans,
    data.backups,
    heading(t('broker.headings.tracking')),
    panel.flag('trackTopics'),
    panel.when(
      ({ trackTopics }) => trackTopics !== false,
      panel.text('trackFilter'),
      panel.number('maxTrackedTopics'),
      panel.bytes('maxTrackedBytes'),
    ),
  ]
}

export function loggingTab(panel: BrokerPanel): JQuery[] {
  return [
    heading(t('broker.headings.output')),
    panel.flag('emitLogs'),
    panel.flag('emitEvents'),
    panel.text('topicPrefix'),
    heading(t('broker.headings.copies')),
    panel.flag('logToConsole'),
    panel.flag('logToTerminal'),
  ]
}

export function limitsTab(panel: BrokerPanel): JQuery[] {
  return [
    panel.bytes('maxMemoryBytes'),
    panel.when(({ persistence }) => persistence !== false, panel.bytes('maxDiskBytes')),
    heading(t('broker.headings.clients')),
    panel.number('maxConnections'),
    panel.bytes('maxPacketSize'),
    panel.number('sessionExpiry'),
    panel.when(
      ({ engine }) => engine !== 'mosquitto',
      panel.number('maxKeepAlive'),
      panel.flag('refuseDeniedSubscriptions'),
    ),
    heading(t('broker.headings.queue')),
    panel.number('maxQueuedMessages'),
    panel.bytes('maxQueuedBytes'),
    heading(t('broker.headings.retained')),
    panel.number('maxRetainedMessages'),
    panel.bytes('maxRetainedBytes'),
  ]
}
