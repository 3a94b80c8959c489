import { execFile } from 'node:child_process'
import { cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs'
import path from 'node:path'
import { promisify } from 'node:util'
import { DOWNLOADS, fillFolder } from '#scripts/harness/downloads'
import { PROJECT_ROOT } from '#scripts/harness/programs'
import { afterFile, tempFolder } from './cleanup.mjs'
import { outsideEnvironment } from './hooks.mjs'

const npm = (cwd, ...args) =>
  promisify(execFile)('npm', [...args, '--no-audit', '--no-fund'], { cwd, env: outsideEnvironment })

function install(folder, ...args) {
  writeFileSync(path.join(folder, 'package.json'), '{}')
  return npm(folder, 'install', '--ignore-scripts', ...args)
}

/** Installs outside the checkout, so that nothing can be found in its node_modules. Kept between runs. */
export async function provideModules(name, ...installArgs) {
  const folder = path.join(DOWNLOADS, name)
  if (!existsSync(folder)) await fillFolder(folder, (draft) => install(draft, ...installArgs))
  return path.join(folder, 'node_modules')
}

async function installTarball() {
  const userDir = tempFolder(afterFile)
  // Some versions of npm run `prepare` despite --ignore-scripts, and it would empty dist/ under the other tests.
  await npm(PROJECT_ROOT, 'pack', '--script-shell=true', '--pack-destination', userDir)
  const [tarball] = readdirSync(userDir)
  await install(userDir, '--omit=dev', '--engine-strict', `./${tarball}`)
  return userDir
}

let installed

/** A user folder for the current test, with the packed package installed in it. */
export async function userDirWithTarball() {
  if (!installed) afterFile(() => (installed = undefined))
  const userDir = tempFolder()
  cpSync(await (installed ??= installTarball()), userDir, { recursive: true, verbatimSymlinks: true })
  return userDir
}
