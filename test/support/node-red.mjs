import { NodeRed } from '#scripts/harness/node-red'
import { afterTest, tempFolder } from './cleanup.mjs'

// Leaves out what is costly to start and nothing to do with this package: npm, and the Monaco code editor.
const LEAN_SETTINGS = {
  externalModules: { palette: { allowInstall: false } },
  editorTheme: { codeEditor: { lib: 'ace' } },
}
// A process that lives for seconds does not win back what the optimising compiler costs.
const LEAN_FLAGS = ['--no-opt']

/** A real Node-RED process that lasts for the current test. With `stock`, it is set up just as a user's is. */
export async function startNodeRed({ userDir = tempFolder(), stock = false, ...options } = {}) {
  const lean = { settings: { ...LEAN_SETTINGS, ...options.settings }, nodeFlags: LEAN_FLAGS }
  const nodeRed = await NodeRed.start({ userDir, ...options, ...(!stock && lean) })
  afterTest(() => nodeRed.stop())
  return Object.assign(nodeRed, { userDir })
}
