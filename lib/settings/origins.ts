// The setting "wsOrigins": the web pages that may use the WebSocket listeners. The editor uses this too.
import { field } from './fields'

/** As a browser sends it. Undefined for text that is not the address of a page. */
export function originOf(address: string): string | undefined {
  try {
    // An app's own scheme, such as capacitor://, has no `origin` in a URL.
    const { protocol, host } = new URL(address)
    return host === '' || host.includes('*') ? undefined : `${protocol}//${host.toLowerCase()}`
  } catch {
    return undefined
  }
}

export const splitOrigins = (text: string): string[] => text.split(/[\s,;]+/).filter(Boolean)

/** Read as one line, in which each origin is in its clean form. */
export const originList = field(
  '',
  'web origins, such as http://raspberrypi.local:1880, or empty',
  (input) => {
    const entries: unknown[] = Array.isArray(input) ? input : [input]
    if (!entries.every((entry) => typeof entry === 'string')) return undefined
    const origins = entries.flatMap(splitOrigins).map(originOf)
    return origins.includes(undefined) ? undefined : [...new Set(origins)].join(', ')
  },
)
