import type { AccessPolicy, TlsMaterial } from '../../access/policy'
import type { BrokerSettings } from '../../settings/broker'

/** What users and certificates need of their supervisor. */
export interface SecuredBroker {
  readonly id: string
  readonly userDir: string
  readonly validSettings: BrokerSettings | undefined
  readonly state: { name: string }
  inTurn(task: () => Promise<void>): Promise<void>
  ask(method: 'applyAccess', access: AccessPolicy): Promise<void>
  ask(method: 'applyTls', tls: TlsMaterial): Promise<void>
  warn(message: string): void
  reportLoss(message: string): void
  emit(event: 'change'): unknown
}
