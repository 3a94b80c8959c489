import type { AccessPolicy } from '../../access/policy'
import type { LoadedTls } from '../../access/tls/load'
import { DAY_MS, formatTime } from '../../access/tls/validity'
import type { BrokerSettings } from '../../settings/broker'
import { isOpenToNetwork, wantedListeners } from '../../settings/listeners'

const WARN_BEFORE_EXPIRY_MS = 14 * DAY_MS

/** Something about a running broker that its owner should see at a glance. */
export interface Notice {
  /** Also the key of its short form in the status catalogue. */
  name:
    | 'open-to-network'
    | 'no-login'
    | 'client-certificates-unused'
    | 'certificate-expiring'
    | 'certificate-expired'
    | 'certificate-not-loaded'
    | 'revocation-list-expiring'
    | 'revocation-list-expired'
  message: string
}

function admitsNobody(settings: BrokerSettings, { allowAnonymous, accounts }: AccessPolicy): boolean {
  return !allowAnonymous && accounts.length === 0 && !settings.useCertAsUsername
}

export function accessNotices(settings: BrokerSettings, policy: AccessPolicy): Notice[] {
  const notices: Notice[] = []
  if (isOpenToNetwork(settings)) {
    const message =
      'Anyone on the network can connect without a login. Set one, and turn anonymous access off.'
    notices.push({ name: 'open-to-network', message })
  }
  if (admitsNobody(settings, policy)) {
    const message = 'No device can connect: anonymous access is off and no login is defined. Add a login.'
    notices.push({ name: 'no-login', message })
  }
  if (
    settings.requireClientCert &&
    !wantedListeners(settings).some(({ security }) => security === 'certificate')
  ) {
    const message = 'No client is asked for a certificate: "requireClientCert" needs "tlsPort" or "wssPort".'
    notices.push({ name: 'client-certificates-unused', message })
  }
  return notices
}

function expiryNotices(kind: 'certificate' | 'revocation-list', what: string, expiresAt: number): Notice[] {
  const leftMs = expiresAt - Date.now()
  if (leftMs > WARN_BEFORE_EXPIRY_MS) return []
  const when = formatTime(expiresAt)
  return leftMs < 0
    ? [{ name: `${kind}-expired`, message: `${what} expired on ${when}, so TLS connections fail. Renew it.` }]
    : [{ name: `${kind}-expiring`, message: `${what} expires on ${when}. Renew it before then.` }]
}

export function certificateNotices(
  { info, trustExpiresAt }: LoadedTls,
  reloadFault: string | undefined,
): Notice[] {
  const server = info.generated ? 'The generated certificate' : 'The certificate in "tlsCert"'
  const notices = [
    ...expiryNotices('certificate', server, info.expiresAt),
    ...expiryNotices('certificate', 'A certificate in "tlsCa"', trustExpiresAt.tlsCa),
    ...expiryNotices('revocation-list', 'The revocation list in "tlsCrl"', trustExpiresAt.tlsCrl),
  ]
  if (reloadFault === undefined) return notices
  const message = `${reloadFault} Until then, the certificates that were loaded before stay in use.`
  return [...notices, { name: 'certificate-not-loaded', message }]
}
