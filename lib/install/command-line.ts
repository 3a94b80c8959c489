// `npm run install-mosquitto`
import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import path from 'node:path'
import { parseArgs } from 'node:util'
import * as v from 'valibot'
import { messageOf } from '../base/errors'
import { brokerFields } from '../settings/broker'
import { parseFields } from '../settings/fields'
import { resolveUserPath } from '../storage/folders'
import { MosquittoSoftware } from './mosquitto/software'

const USAGE = `Usage: npm run install-mosquitto -- [--scope auto|global|local] [--user-dir FOLDER]

  --scope     auto (default) reuses any Mosquitto, else makes a private copy, else installs system-wide.
  --user-dir  Node-RED's user folder, which holds a private copy. The default is the one that this
              package is installed in, or else ~/.node-red.`

function defaultUserDir(): string {
  const modules = path.resolve(__dirname, '../../../..')
  const owner = path.dirname(modules)
  const isUserDir = ['settings.js', '.config.nodes.json'].some((name) => existsSync(path.join(owner, name)))
  return path.basename(modules) === 'node_modules' && isUserDir ? owner : path.join(homedir(), '.node-red')
}

function readArguments(): {
  help: boolean
  scope: v.InferOutput<typeof brokerFields.installScope>
  userDir: string
} {
  try {
    const { values } = parseArgs({
      options: { scope: { type: 'string' }, 'user-dir': { type: 'string' }, help: { type: 'boolean' } },
    })
    const { scope } = parseFields(v.object({ scope: brokerFields.installScope }), values, 'argument')
    // npm runs a script in the package's folder, and keeps the user's own in INIT_CWD.
    const userDir = resolveUserPath(process.env.INIT_CWD ?? '.', values['user-dir'] || defaultUserDir())
    return { help: values.help ?? false, scope, userDir }
  } catch (cause) {
    throw new Error(`${messageOf(cause)}\n\n${USAGE}`, { cause })
  }
}

async function main(): Promise<string> {
  const { help, scope, userDir } = readArguments()
  if (help) return USAGE
  const job = new AbortController()
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => job.abort(new Error('Interrupted.')))
  const software = new MosquittoSoftware({ installScope: scope, binaryPath: '' }, userDir)
  const { installation, alreadyInstalled } = await software.install(
    { requested: true },
    { signal: job.signal, progress: console.log },
  )
  const { version, binary } = installation
  return alreadyInstalled ? `Mosquitto ${version} is already installed as ${binary}` : 'Done.'
}

main().then(console.log, (error: unknown) => {
  console.error(messageOf(error))
  process.exitCode = 1
})
