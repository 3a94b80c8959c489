import { readFile, stat } from 'node:fs/promises'
import { codeOf, messageOf } from '../base/errors'

const MIB = 1024 * 1024
const MAX_BYTES = 16 * MIB

function explain(cause: unknown): string {
  switch (codeOf(cause)) {
    case 'ENOENT':
    case 'ENOTDIR':
      return 'does not exist. Correct the path'
    case 'EACCES':
    case 'EPERM':
      return 'cannot be read. Let the user who runs Node-RED read it'
    default:
      return `cannot be read: ${messageOf(cause)}`
  }
}

/** Reads a file whose path a user gave. `field` is the setting or argument, which any error names. */
export async function readNamedFile(field: string, file: string): Promise<Buffer> {
  // Text pasted in place of a path may be a key or a hash, which must not reach the log.
  if (/-----BEGIN|\$[67]\$/.test(file)) {
    throw new Error(`"${field}" holds a file's content. Save it as a file, and enter that file's path.`)
  }
  try {
    const stats = await stat(file)
    // Reading a pipe or a device might never end.
    if (!stats.isFile()) throw new Error('it is a folder or a device, not a file')
    if (stats.size > MAX_BYTES) throw new Error(`it is larger than ${MAX_BYTES / MIB} MiB`)
    return await readFile(file)
  } catch (cause) {
    throw new Error(`The "${field}" file ${file} ${explain(cause)}.`, { cause })
  }
}
