import type { Request, Response } from 'express'
import type { NodeAPI } from 'node-red'
import { messageOf } from '../../lib/base/errors'

export interface AdminRoute {
  method: 'get' | 'post'
  /** Below `mqtt-manager/`, in Express's notation. */
  path: string
  /** `write` for anything that changes something, runs a program or opens a path or address it is given. */
  permission: 'read' | 'write'
  /** What it returns is sent as JSON, unless it has answered by itself. What it throws is sent as `{ error }`. */
  handle(request: Request, response: Response): unknown
}

/** The only way that the package adds an HTTP route, so that none can be without a permission. */
export function addAdminRoute(RED: NodeAPI, route: AdminRoute): void {
  const answer = async (request: Request, response: Response): Promise<void> => {
    try {
      const result: unknown = await route.handle(request, response)
      if (!response.headersSent) response.json(result ?? {})
    } catch (error) {
      if (response.headersSent) response.destroy()
      else response.status(400).json({ error: messageOf(error) })
    }
  }
  RED.httpAdmin[route.method](
    `/mqtt-manager/${route.path}`,
    RED.auth.needsPermission(`mqtt-manager.${route.permission}`),
    (request, response) => void answer(request, response),
  )
}
