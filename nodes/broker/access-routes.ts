import type { Request } from 'express'
import { UsersFile } from '../../lib/access/users-file'
import { authorityFile } from '../../lib/access/tls/local-authority'
import { stateFolder } from '../../lib/storage/folders'
import { readIfPresent } from '../../lib/storage/private-file'
import { runCommand } from '../../lib/supervisor/commands/run'
import { tableOf, type UsersTable } from '../../lib/supervisor/security/users'
import { addAdminRoute } from '../shared/admin-routes'
import type { Runtime } from '../shared/runtime'

const CHANGES = { set: 'set-user', remove: 'remove-user', anonymous: 'set-anonymous-rules' }

const idOf = (request: Request): string => request.params.id ?? ''
const bodyOf = (request: Request): Record<string, unknown> => ({ ...(request.body as object) })

function bytesOf(base64: unknown): Buffer | undefined {
  return typeof base64 === 'string' ? Buffer.from(base64, 'base64') : undefined
}

/** The editor's users table, import and CA download. Users can be added before a node's first deploy. */
export function registerAccessRoutes({ RED, brokers, userDir }: Runtime): void {
  async function table(request: Request): Promise<UsersTable> {
    const id = idOf(request)
    // Looking must not create a supervisor, which would be kept for good.
    const userList = brokers.isDeployed(id)
      ? brokers.get(id).security.users.read()
      : new UsersFile(stateFolder(userDir, id)).load()
    return tableOf(await userList)
  }

  async function run(request: Request, command: string, args: object): Promise<unknown> {
    return (await runCommand(brokers.get(idOf(request)), { payload: { ...args, command } })).payload
  }

  addAdminRoute(RED, { method: 'get', path: 'brokers/:id/users', permission: 'read', handle: table })

  for (const [name, command] of Object.entries(CHANGES)) {
    addAdminRoute(RED, {
      method: 'post',
      path: `brokers/:id/users/${name}`,
      permission: 'write',
      handle: (request) => run(request, command, bodyOf(request)).then(() => table(request)),
    })
  }

  addAdminRoute(RED, {
    method: 'post',
    path: 'brokers/:id/users/import',
    permission: 'write',
    handle(request) {
      const { passwordBase64, aclBase64, rules, dryRun, skipBadLines } = bodyOf(request)
      const texts = { passwordText: bytesOf(passwordBase64), aclText: bytesOf(aclBase64) }
      return run(request, 'import-users', { ...texts, rules, dryRun, skipBadLines })
    },
  })

  addAdminRoute(RED, {
    method: 'get',
    path: 'brokers/:id/ca.crt',
    permission: 'read',
    async handle(request, response) {
      const pem = await readIfPresent(authorityFile(stateFolder(userDir, idOf(request))))
      if (!pem) {
        throw new Error(
          'No CA has been generated yet. Set a TLS port, leave the certificate empty, and deploy.',
        )
      }
      response.attachment('mqtt-broker-ca.crt').type('application/x-pem-file').send(pem)
    },
  })
}
