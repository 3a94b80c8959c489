// The Storage tab's backups and orphaned data. Their buttons act on the deployed node, at once.
import type { Restored } from '../../../lib/supervisor/data/backups'
import type { Orphan } from '../../../lib/supervisor/data/orphans'
import { brokerPath, get, mayWrite, post, postFile, postForFile } from '../../shared/editor/admin-api'
import { confirm } from '../../shared/editor/confirm'
import { button } from '../../shared/editor/controls'
import { download } from '../../shared/editor/download'
import { Outcome } from '../../shared/editor/outcome'
import { heading, hint, row, warning } from '../../shared/editor/rows'
import { t } from '../../shared/editor/text'
import { isInSubflow, type BrokerPanel } from './schema'

const timeOf = (at: number): string => new Date(at).toLocaleString()

export interface DataRows {
  /** Of orphaned data, for the tab that is seen first. */
  warning: JQuery
  orphans: JQuery
  backups: JQuery
}

function backupRows(brokerId: string, onReplaced: () => void): JQuery[] {
  const outcome = new Outcome()
  const picker = $<HTMLInputElement>('<input type="file" style="display: none">')

  function backUp(): void {
    void outcome.follow(postForFile(brokerPath(brokerId, 'backup')), (archive) => {
      download(`mqtt-broker-${new Date().toISOString().slice(0, 10)}.tar.gz`, archive, archive.type)
    })
  }

  async function restore(): Promise<void> {
    const file = picker[0]?.files?.[0]
    // So that choosing the same file again counts as a change.
    picker.val('')
    if (
      !file ||
      !(await confirm(t('broker.backup.confirm', { name: file.name }), t('broker.backup.replace')))
    )
      return
    await outcome.follow(postFile<Restored>(brokerPath(brokerId, 'restore'), file), ({ createdAt }) => {
      outcome.show(t('broker.backup.restored', { time: timeOf(createdAt) }), 'success')
      onReplaced()
    })
  }

  picker.on('change', () => void restore())
  const buttons = [
    button(t('broker.backup.download'), 'download', backUp),
    button(t('broker.backup.restore'), 'upload', () => picker.trigger('click')),
  ].map((each) => each.prop('disabled', !mayWrite()))
  return [
    heading(t('broker.backup.heading')),
    row('', buttons, outcome.element, hint(t('broker.backup.hint')), picker),
  ]
}

class OrphanRows {
  readonly warning = warning(t('broker.orphans.warning')).prop('hidden', true)
  readonly element: JQuery
  private readonly list = $('<div>')
  private readonly outcome = new Outcome()

  constructor(
    private readonly brokerId: string,
    private readonly onReplaced: () => void,
  ) {
    this.element = $('<div hidden>').append(
      heading(t('broker.orphans.heading')),
      this.list,
      row('', [this.outcome.element], hint(t('broker.orphans.hint'))),
    )
    if (mayWrite()) void this.load()
  }

  private async load(): Promise<void> {
    // If Node-RED does not answer, the rest of the panel says so.
    const orphans = await get<Orphan[]>('orphans').catch(() => [])
    this.list.empty().append(orphans.map((orphan) => this.rowOf(orphan)))
    this.element.prop('hidden', orphans.length === 0)
    this.warning.prop(
      'hidden',
      orphans.every(({ settled }) => settled),
    )
  }

  private rowOf({ id, name, port, holds, changedAt, settled }: Orphan): JQuery {
    const label = (name === '' ? id : name) + (port === null ? '' : ` (${port})`)
    const contents = holds.map((content) => t(`broker.orphans.holds.${content}`)).join(' · ')
    const takeOver = async (): Promise<void> => {
      if (!(await confirm(t('broker.orphans.confirm', { name: label }), t('broker.backup.replace')))) return
      await this.send('take-over', id, () => {
        this.outcome.show(t('broker.orphans.taken', { name: label }), 'success')
        this.onReplaced()
      })
    }
    const buttons = [
      button(t('broker.orphans.take-over'), 'sign-in', () => void takeOver()),
      button(t('broker.orphans.ignore'), 'eye-slash', () => void this.send('ignore-orphan', id)).prop(
        'hidden',
        settled,
      ),
    ]
    return row(label, buttons, hint(t('broker.orphans.summary', { contents, time: timeOf(changedAt) })))
  }

  private async send(route: string, orphan: string, onDone = (): void => undefined): Promise<void> {
    await this.outcome.follow(post(brokerPath(this.brokerId, route), { orphan }), onDone)
    await this.load()
  }
}

/** `onReplaced` is told when the broker has other users than before. */
export function dataRowsOf(panel: BrokerPanel, onReplaced: () => void): DataRows {
  // Each instance of a subflow runs a broker of its own, which this panel cannot name.
  if (isInSubflow(panel)) return { warning: $(), orphans: $(), backups: $() }
  const orphans = new OrphanRows(panel.node.id, onReplaced)
  const ifOurs = (...rows: JQuery[]): JQuery => panel.when(({ configPath }) => !configPath, ...rows)
  return {
    warning: ifOurs(orphans.warning),
    orphans: ifOurs(orphans.element),
    backups: ifOurs(...backupRows(panel.node.id, onReplaced)),
  }
}
