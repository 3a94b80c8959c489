import { addUnpackedToPath } from '#scripts/harness/programs'
import { runCleanups, runFileCleanups } from './cleanup.mjs'

addUnpackedToPath()

const TEST_VARIABLES = {
  // Nothing in a test may reach past this machine by accident, or install a broker unasked.
  MQTT_MANAGER_RELEASE_FEED: 'http://127.0.0.1:1/',
  MQTT_MANAGER_WINDOWS_DOWNLOADS: 'http://127.0.0.1:1/',
  MQTT_MANAGER_WINDOWS_MANIFESTS: 'http://127.0.0.1:1/',
  npm_config_registry: 'http://127.0.0.1:1/',
  SKIP_MOSQUITTO_INSTALL: '1',
  // With this set, Node.js parses every root certificate as it starts, and tests start it a thousand times.
  NODE_EXTRA_CA_CERTS: undefined,
}

// Mocha's workers inherit variables that its main process has already changed here.
process.env.MQTT_TEST_OUTSIDE_VARIABLES ??= JSON.stringify(process.env, Object.keys(TEST_VARIABLES))

for (const [name, value] of Object.entries(TEST_VARIABLES)) {
  if (value === undefined) delete process.env[name]
  else process.env[name] = value
}

/** For the tests that really install packages. */
export const outsideEnvironment = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !(name in TEST_VARIABLES))),
  ...JSON.parse(process.env.MQTT_TEST_OUTSIDE_VARIABLES),
}

export const mochaHooks = { afterEach: runCleanups, afterAll: runFileCleanups }
