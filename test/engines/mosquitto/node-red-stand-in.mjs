// Runs a broker in a process of its own, as Node-RED would, and sends its status to the parent.
import { parseBrokerSettings } from '#lib/settings/broker'
import { statusOf } from '#lib/supervisor/status/status'
import { Supervisor } from '#lib/supervisor/supervisor'

const { userDir, ...saved } = JSON.parse(process.argv[2])
const supervisor = new Supervisor('broker', userDir)
await supervisor.configure(parseBrokerSettings({ engine: 'mosquitto', updateCheckEnabled: false, ...saved }))
process.send(statusOf(supervisor))
process.on('disconnect', () => supervisor.retire())
