import { codeOf, messageOf, toError } from '../base/errors'

export interface DownloadOptions {
  signal: AbortSignal
  maxBytes: number
  timeoutMs: number
  headers?: Record<string, string>
}

export interface Download {
  status: number
  headers: Headers
  body: Buffer
}

/** The address to use: the user's mirror if this variable names one, or else the usual one. */
export function addressFrom(environment: NodeJS.ProcessEnv, variable: string, usual: string): string {
  const address = environment[variable]?.trim() || usual
  const url = URL.canParse(address) ? new URL(address) : undefined
  if (url && /^https?:$/.test(url.protocol) && url.username + url.password === '') return address
  throw new Error(`The variable ${variable} must be an http or https address, without a login.`)
}

async function readBody(response: Response, maxBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length
    if (size > maxBytes) throw new Error(`the answer is larger than ${maxBytes} bytes`)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

/** Any HTTP status is a result. It rejects if there is no whole answer within the limits. */
export async function download(
  url: string,
  { signal, maxBytes, timeoutMs, headers }: DownloadOptions,
): Promise<Download> {
  signal.throwIfAborted()
  const request = new AbortController()
  const cancel = (): void => request.abort(new Error(`no answer within ${timeoutMs / 1000} s`))
  const timer = setTimeout(cancel, timeoutMs)
  signal.addEventListener('abort', cancel)
  try {
    const response = await fetch(url, {
      signal: request.signal,
      headers: { 'user-agent': 'node-red-contrib-mqtt-manager', ...headers },
    })
    return { status: response.status, headers: response.headers, body: await readBody(response, maxBytes) }
  } catch (error) {
    signal.throwIfAborted()
    const cause = toError(error).cause ?? error
    throw new Error(`Cannot read from ${new URL(url).host} (${codeOf(cause) ?? messageOf(cause)}).`, {
      cause: error,
    })
  } finally {
    clearTimeout(timer)
    signal.removeEventListener('abort', cancel)
  }
}
