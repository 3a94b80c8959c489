import * as v from 'valibot'
import { softwareFor } from '../../lib/engines/catalogue'
import { messageOf } from '../../lib/base/errors'
import { brokerFields } from '../../lib/settings/broker'
import { parseFields } from '../../lib/settings/fields'
import { addAdminRoute } from '../shared/admin-routes'
import type { Runtime } from '../shared/runtime'

const { engine, installScope, binaryPath } = brokerFields
const requestSchema = v.object({ engine, installScope, binaryPath })

/** Tells the panel what its fields, deployed or not, would run. It installs nothing. */
export function registerSoftwareRoute({ RED, userDir }: Runtime): void {
  addAdminRoute(RED, {
    method: 'post',
    path: 'software',
    // It runs the program that the request names.
    permission: 'write',
    async handle(request) {
      const software = softwareFor(parseFields(requestSchema, request.body), userDir)
      try {
        const installation = await software.locate()
        if (!installation) return { found: false }
        const { binary, version, scope } = installation
        return { found: true, binary, version, scope }
      } catch (error) {
        return { found: false, problem: messageOf(error) }
      }
    },
  })
}
