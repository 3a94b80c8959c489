import { hashFault } from '../passwords'
import { usernameFault } from '../validation'
import type { NumberedLine, LineFault } from './lines'

export interface PasswordFile {
  /** By user name. */
  hashes: Map<string, string>
  faults: LineFault[]
}

function entryFault(username: string, hash: string): string | undefined {
  const nameFault = usernameFault(username)
  if (nameFault) return `The user name ${nameFault}.`
  if (hash.startsWith('$argon2')) return `"${username}" has an Argon2 hash. Set that password again instead.`
  if (!/^\$[67]\$/.test(hash)) {
    return `"${username}" has no Mosquitto hash. If the file holds plain passwords, run mosquitto_passwd -U on it.`
  }
  const fault = hashFault(hash)
  return fault && `The hash of "${username}" ${fault}.`
}

/** Reads the `name:hash` lines that mosquitto_passwd writes. */
export function parsePasswordFile(lines: NumberedLine[]): PasswordFile {
  const hashes = new Map<string, string>()
  const faults: LineFault[] = []
  for (const { line, content } of lines) {
    const colon = content.indexOf(':')
    const username = content.slice(0, colon).trim()
    const hash = content.slice(colon + 1).trim()
    let message = colon < 0 ? 'It is not of the form name:hash.' : entryFault(username, hash)
    if ((hashes.get(username) ?? hash) !== hash) message ??= `"${username}" already has another password.`
    if (message === undefined) hashes.set(username, hash)
    else faults.push({ file: 'password', line, message })
  }
  return { hashes, faults }
}
