// `npm run test:platforms`: the packed package in a real Node-RED, under Wine and on emulated ARM boards.
// `npm run test:platforms -- --grep arm64` runs one of them.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:net'
import path from 'node:path'
import { promisify } from 'node:util'
import { freePort, isListening } from '#scripts/harness/ports'
import { until } from '#scripts/harness/until'
import { afterTest } from '#test/cleanup'
import { connectDevice } from '#test/device'
import { startNodeRed } from '#test/node-red'
import { provideModules, userDirWithTarball } from '#test/tarball'
import { arm64, armv7, windows } from './emulators.mjs'

const PLATFORMS = [
  { name: 'Windows, under Wine', provideNode: windows, banner: /Windows_NT .* x64/ },
  { name: 'arm64, under QEMU', provideNode: arm64, banner: /Linux .* arm64 / },
  { name: 'armv7, under QEMU', provideNode: armv7, banner: /Linux .* arm / },
]
const PATIENCE_MS = 10 * 60_000
const BURST = 2_000
const SAVES = 30
const ADMIN = { username: 'admin', password: 'sésame' }
const PUMP = { username: 'pump', password: 'secret' }
const AWAY = { ...PUMP, clientId: 'away', clean: false }
const RULES = [{ access: 'readwrite', filter: '#' }]
// They take an emulator longest to load, and the flow has no use for them.
const UNUSED_NODES = ['10-mqtt', '21-httprequest', '22-websocket', '70-HTML', '70-JSON', '70-XML', '70-YAML']

const eventually = (check, what) => until(check, what, PATIENCE_MS)
const numbers = (count) => Array.from({ length: count }, (_, n) => String(n))
const textsOf = (device) => device.received.map(({ text }) => text)

/** A broker that takes commands by HTTP, and a flow that passes on to `pong` what arrives on `ping`. */
function flowsFor(ports) {
  const node = (id, type, fields, ...next) => ({ id, type, z: 'tab', x: 0, y: 0, wires: [next], ...fields })
  const quiet = { emitLogs: false, emitEvents: false, logToTerminal: true, updateCheckEnabled: false }
  const showError = [{ t: 'set', p: 'payload', pt: 'msg', to: '{ "error": error.message }', tot: 'jsonata' }]
  return [
    { id: 'tab', type: 'tab' },
    node('request', 'http in', { method: 'post', url: '/command' }, 'broker'),
    node(
      'broker',
      'mqtt-manager',
      { ...ports, ...quiet, allowAnonymous: false, credentials: ADMIN },
      'reply',
    ),
    node('catch', 'catch', { scope: ['broker'] }, 'error'),
    node('error', 'change', { rules: showError }, 'reply'),
    node('reply', 'http response'),
    node('in', 'mqtt-manager-in', { manager: 'broker', topic: 'ping', qos: '1', datatype: 'utf8' }, 'out'),
    node('out', 'mqtt-manager-out', { manager: 'broker', topic: 'pong', qos: '1' }),
  ]
}

/** Resolves once the broker runs. */
async function boot(options) {
  const settings = { nodesExcludes: UNUSED_NODES.map((name) => `${name}.js`) }
  const nodeRed = await startNodeRed({ ...options, settings, startTimeoutMs: PATIENCE_MS })
  const get = (route) => fetch(`${nodeRed.url}mqtt-manager/brokers/broker/${route}`)
  async function command(name, args) {
    const body = JSON.stringify({ command: name, ...args })
    const headers = { 'content-type': 'application/json' }
    const reply = await (await fetch(`${nodeRed.url}command`, { method: 'POST', headers, body })).json()
    assert.equal(reply.error, undefined)
    return reply
  }
  async function runningAfter(restarts) {
    const status = await command('status')
    assert.ok(status.restarts <= restarts, nodeRed.output)
    return status.running && status.restarts === restarts && status
  }
  // A command waits for a start that is under way, longer than `fetch` may.
  await eventually(() => isListening(options.brokerPort), 'the port to open')
  return Object.assign(nodeRed, {
    get,
    command,
    runningAfter,
    status: await eventually(() => runningAfter(0)),
  })
}

async function checkFlows(device, count) {
  device.received.length = 0
  await device.subscribeAsync('pong', { qos: 1 })
  await Promise.all(numbers(count).map((text) => device.publishAsync('ping', text, { qos: 1 })))
  await eventually(() => device.received.length >= count, `${count} messages to pass through the flow`)
  assert.deepEqual(textsOf(device), numbers(count))
}

/** Windows does not let a file be replaced while it is open. */
async function saveUsersWhileReading({ command, get }) {
  let isSaving = true
  const reading = (async () => {
    while (isSaving) assert.equal((await (await get('users')).json()).error, undefined)
  })()
  try {
    for (const username of numbers(SAVES)) await command('set-user', { username, password: 'x', rules: [] })
  } finally {
    isSaving = false
    await reading
  }
}

/** Leaves a retained value, and a message for a client that is away. */
const store = (device, text) => device.publishAsync(`kept/${text}`, text, { qos: 1, retain: true })

describe('The main job', function () {
  this.timeout(60 * 60_000)

  for (const { name, provideNode, banner } of PLATFORMS) {
    it(`is done on ${name}`, async () => {
      const step = (text) => console.log(`      ${name}: ${text}`)
      const node = await provideNode()
      const redJs = path.join(await provideModules('node-red-4', 'node-red@4'), 'node-red/red.js')
      const [userDir, port, tlsPort] = [await userDirWithTarball(), await freePort(), await freePort()]
      const connect = (options, url = port) => connectDevice(url, { connectTimeout: PATIENCE_MS, ...options })
      const start = (flows) => boot({ node, redJs, userDir, flows, brokerPort: port })

      step('start')
      const first = await start(flowsFor({ port, tlsPort }))
      assert.match(first.output, banner)

      step('logins and TLS')
      await first.command('set-user', { ...PUMP, rules: RULES })
      await saveUsersWhileReading(first)
      for (const login of [{}, { ...PUMP, password: 'wrong' }])
        await assert.rejects(connect(login), { code: 5 })
      const ca = await (await first.get('ca.crt')).text()
      const connectSecurely = () => connect({ ...ADMIN, ca }, `mqtts://127.0.0.1:${tlsPort}`)

      step('a burst through a flow')
      await checkFlows(await connectSecurely(), BURST)

      step('a kill of the broker')
      const away = await connect(AWAY)
      await away.subscribeAsync('kept/#', { qos: 1 })
      await away.endAsync()
      await store(await connect(PUMP), 'one')
      await promisify(execFile)(node, ['--eval', `process.kill(${first.status.pid}, 'SIGKILL')`])
      await eventually(() => first.runningAfter(1), 'a new broker')
      await checkFlows(await connect(PUMP), 1)

      step('a kill of Node-RED')
      await store(await connect(PUMP), 'two')
      await first.stop('SIGKILL')
      await eventually(async () => !(await isListening(port)), 'the broker to go with Node-RED')

      step('the data afterwards')
      const second = await start()
      assert.equal((await second.command('users')).length, SAVES + 1)
      assert.deepEqual(await second.command('topics', { filter: 'kept/#' }), ['kept/one', 'kept/two'])
      const back = await connect(AWAY)
      await eventually(() => back.received.length >= 2, 'the queued messages')
      assert.deepEqual(textsOf(back), ['one', 'two'])
      await checkFlows(await connectSecurely(), 1)

      step("another program's port")
      await second.command('stop')
      const other = createServer((socket) => socket.destroy()).listen(port, '127.0.0.1')
      afterTest(() => other.close())
      await once(other, 'listening')
      await assert.rejects(second.command('start'), /is in use/)
    })
  }
})
