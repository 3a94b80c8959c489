import type { ShownBroker } from '../broker'
import { clip } from '../format'
import { t } from '../text'
import { button, el, forWriters, icon, iconButton, labelled, notify, renderer } from '../widgets'
import { RecentPublishes, type Publish } from './recent-publishes'

function textField<Field extends HTMLElement>(field: Field, label: string): Field {
  return Object.assign(field, { placeholder: label, ariaLabel: label, spellcheck: false })
}

export class PublishForm {
  readonly element: HTMLElement
  private readonly topic = textField(Object.assign(el('input', 'code'), { type: 'text' }), t('publish.topic'))
  private readonly payload = textField(
    Object.assign(el('textarea', 'code'), { rows: 3 }),
    t('publish.payload'),
  )
  private readonly qos = labelled(
    el('select', '', ...['0', '1', '2'].map((qos) => new Option(`QoS ${qos}`, qos))),
    'QoS',
  )
  private readonly retain = Object.assign(el('input'), { type: 'checkbox' })
  private readonly recentList = el('div', 'stack')
  private readonly recent: RecentPublishes
  private readonly showRecent = renderer(this.recentList, (list: Publish[]) =>
    list.length === 0
      ? []
      : [el('div', 'hint', t('publish.recent')), ...list.map((each) => this.recentLine(each))],
  )

  constructor(
    private readonly broker: ShownBroker,
    private readonly onPublished: () => void,
  ) {
    this.recent = new RecentPublishes(broker.summary.id)
    this.showRecent(this.recent.list)
    const send = forWriters(
      button([icon('paper-plane-o'), t('publish.send')], () => this.publish(this.entered)),
    )
    const retain = el('label', 'line-up grow', this.retain, t('publish.retain'))
    const form = el(
      'div',
      'stack',
      this.topic,
      this.payload,
      el('div', 'line-up wrap', this.qos, retain, send),
    )
    form.addEventListener('keydown', (event) => {
      if (event.key !== 'Enter' || !(event.ctrlKey || event.metaKey)) return
      // Node-RED would take the same keys to confirm an open edit dialog.
      event.stopPropagation()
      send.click()
    })
    this.element = el('div', 'stack', form, this.recentList)
  }

  suggest(topic: string): void {
    this.topic.value = topic
  }

  private get entered(): Publish {
    const { topic, payload, qos, retain } = this
    return { topic: topic.value, payload: payload.value, qos: Number(qos.value), retain: retain.checked }
  }

  private enter({ topic, payload, qos, retain }: Publish): void {
    this.topic.value = topic
    this.payload.value = payload
    this.qos.value = String(qos)
    this.retain.checked = retain
    this.payload.focus()
  }

  private async publish(message: Publish): Promise<void> {
    await this.broker.post('publish', message)
    notify(t('publish.sent'), { type: 'compact', timeout: 1_500 })
    this.recent.add(message)
    this.showRecent(this.recent.list)
    this.onPublished()
  }

  private recentLine(message: Publish): HTMLElement {
    const summary = el('span', '', clip(message.topic), ' ', el('span', 'row-value', clip(message.payload)))
    const edit = button([summary, ...(message.retain ? [el('span', 'badge', 'R')] : [])], () =>
      this.enter(message),
    )
    edit.title = t('publish.edit')
    const again = forWriters(iconButton('paper-plane-o', t('publish.again'), () => this.publish(message)))
    return el('div', 'line-up recent', edit, again)
  }
}
