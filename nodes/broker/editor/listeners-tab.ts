import { brokerPath, get } from '../../shared/editor/admin-api'
import { button } from '../../shared/editor/controls'
import { download } from '../../shared/editor/download'
import { Outcome } from '../../shared/editor/outcome'
import { heading, hint, row } from '../../shared/editor/rows'
import { t } from '../../shared/editor/text'
import { webPagesWarning, type LoginFields } from './general-tab'
import { isInSubflow, usesCertificate, type BrokerPanel } from './schema'

function authorityRow(panel: BrokerPanel): JQuery {
  if (isInSubflow(panel)) return row('', [hint(t('broker.ca.in-subflow'))])
  const outcome = new Outcome()
  const save = (pem: string): void => download('mqtt-broker-ca.crt', pem, 'application/x-pem-file')
  const fetch = (): void => void outcome.follow(get<string>(brokerPath(panel.node.id, 'ca.crt')), save)
  return row(
    '',
    [button(t('broker.ca.download'), 'download', fetch)],
    hint(t('broker.ca.hint')),
    outcome.element,
  )
}

export function listenersTab(panel: BrokerPanel, login: LoginFields): JQuery[] {
  return [
    panel.text('bind'),
    panel.number('tlsPort'),
    panel.number('wsPort'),
    panel.number('wssPort'),
    panel.when(
      ({ wsPort, wssPort, wsOrigins }) => wsPort !== null || wssPort !== null || wsOrigins !== '',
      panel.text('wsOrigins'),
    ),
    webPagesWarning(panel),
    panel.number('pskPort'),
    panel.when(
      usesCertificate,
      heading(t('broker.headings.certificate')),
      panel.text('tlsCert'),
      panel.when(({ tlsCert }) => tlsCert === '', panel.text('tlsHostnames'), authorityRow(panel)),
      panel.when(
        ({ tlsCert, tlsKey }) => tlsCert !== '' || tlsKey !== '',
        panel.text('tlsKey'),
        login.row('tlsPassphrase'),
      ),
      heading(t('broker.headings.client-certificates')),
      panel.flag('requireClientCert'),
      panel.when(
        (values) =>
          values.requireClientCert !== false || values.useCertAsUsername !== false || values.tlsCrl !== '',
        panel.text('tlsCa'),
        panel.text('tlsCrl'),
        panel.flag('useCertAsUsername'),
      ),
    ),
  ]
}
