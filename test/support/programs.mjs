import { existsSync } from 'node:fs'
import { packageRoot } from '#scripts/harness/debian-packages'
import { findChromium, findProgram } from '#scripts/harness/programs'

/** Skips a test that this machine cannot run, and says why. In CI that is a failure. */
export function skipBecause(context, reason) {
  if (process.env.CI) throw new Error(`This test cannot run: ${reason}.`)
  console.warn(`      Skipped, because ${reason}: ${context.runnable().fullTitle()}`)
  context.skip()
}

/** The path of an outside program, for use in a test or hook as `needProgram(this, 'mosquitto')`. */
export function needProgram(context, name) {
  return (
    (name === 'chromium' ? findChromium() : findProgram(name)) ?? skipBecause(context, `${name} is missing`)
  )
}

/** The folder that stands for `/` to a library in `DEBIAN_PACKAGES`. Use it as `needProgram`. */
export function needPackage(context, name) {
  return existsSync(packageRoot(name)) ? packageRoot(name) : skipBecause(context, `${name} is missing`)
}
