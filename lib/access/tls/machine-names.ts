import { isIP } from 'node:net'
import { hostname, networkInterfaces } from 'node:os'
import { domainToASCII } from 'node:url'
import { PermanentError } from '../../base/errors'

const HOST_NAME = /^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$/

function ownAddresses(): string[] {
  try {
    return Object.values(networkInterfaces()).flatMap((entries = []) => entries.map(({ address }) => address))
  } catch {
    // Some sandboxes forbid the listing. The host names still serve, and "tlsHostnames" can add addresses.
    return []
  }
}

/** The form that a certificate needs, or undefined if it is neither a host name nor an address. */
function normalise(typed: string): string | undefined {
  const address = typed.replace(/^\[(.*)\]$/, '$1')
  if (isIP(address) === 4) return address
  if (isIP(address) === 6)
    return address.includes('%') ? undefined : new URL(`mqtt://[${address}]`).hostname.slice(1, -1)
  const name = /^[\w.*-]+$/.test(typed) ? typed.toLowerCase() : /[:/]/.test(typed) ? '' : domainToASCII(typed)
  const bare = name.replace(/\.$/, '')
  return HOST_NAME.test(bare) ? bare : undefined
}

/** Every name and address by which a client may call this machine. `extra` is the setting "tlsHostnames". */
export function machineNames(bind: string, extra: string): string[] {
  const typed = extra.split(/[\s,;]+/).filter(Boolean)
  const wrong = typed.find((name) => normalise(name) === undefined)
  if (wrong !== undefined) {
    throw new PermanentError(
      `The setting "tlsHostnames" must list host names or addresses, without a scheme or port, not "${wrong}".`,
    )
  }
  const short = hostname().replace(/\..*/, '')
  // Link-local IPv6 addresses come and go with every container, and no client dials one by its bare address.
  const addresses = [bind, ...ownAddresses()].filter((address) => !/^(fe80:|0\.0\.0\.0$|::$)/i.test(address))
  const names = [hostname(), short, `${short}.local`, ...typed, 'localhost', '127.0.0.1', '::1', ...addresses]
  return [...new Set(names.flatMap((name) => normalise(name) ?? []))]
}
