import { addUnpackedToPath } from '#scripts/harness/programs'
import { runCleanups } from './cleanup.mjs'

addUnpackedToPath()

/** For the tests that really install packages. */
export const outsideEnvironment = { ...process.env }

// Nothing in a test may reach past this machine by accident, or install a broker unasked.
process.env.MQTT_MANAGER_RELEASE_FEED = 'http://127.0.0.1:1/'
process.env.MQTT_MANAGER_WINDOWS_DOWNLOADS = 'http://127.0.0.1:1/'
process.env.MQTT_MANAGER_WINDOWS_MANIFESTS = 'http://127.0.0.1:1/'
process.env.npm_config_registry = 'http://127.0.0.1:1/'
process.env.SKIP_MOSQUITTO_INSTALL = '1'

export const mochaHooks = { afterEach: runCleanups, afterAll: runCleanups }
