import { randomBytes } from 'node:crypto'
import path from 'node:path'
import { readIfPresent, writePrivateFile } from '../../../storage/private-file'

/** In place of a user's name, for the stand-in that may do nothing. No user's name can start like this. */
export const NO_ACCOUNT = '#none'

/** An account with the package's own password and the rules of this user, or of anonymous clients for ''. */
export const standInName = (internal: string, username: string): string => `${internal}/${username}`

export const isInternalName = (name: string): boolean => /^mqtt-manager-[\da-f]{32}$/.test(name)

/** Whose a saved session is, behind any stand-in. Null if it is anonymous, or the file does not tell. */
export function ownerOf(savedName = ''): string | null {
  const [first = '', ...rest] = savedName.split('/')
  return (isInternalName(first) ? rest.join('/') : savedName) || null
}

/**
 * The user name by which Mosquitto knows the package's own clients. It is secret, because Mosquitto would give
 * its rights to any certificate with that name. It is kept, because the flows' saved session carries it.
 */
export async function internalName(folder: string): Promise<string> {
  const file = path.join(folder, 'internal-name')
  const kept = (await readIfPresent(file))?.toString()
  if (kept !== undefined && isInternalName(kept)) return kept
  const name = `mqtt-manager-${randomBytes(16).toString('hex')}`
  await writePrivateFile(file, name)
  return name
}
