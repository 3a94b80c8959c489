import assert from 'node:assert/strict'
import { deviceAddresses } from '#nodes/sidebar/addresses'
import { EXPORT_FORMATS } from '#nodes/sidebar/export-formats'
import { until } from '#scripts/harness/until'
import { callRoute } from '#test/admin'
import { describeEngines } from '#test/broker'
import { startWithDevice } from '#test/sidebar'

async function startRoutes(fields) {
  const started = await startWithDevice({ fields })
  const call = (route, body) => callRoute(started.nodeRed, `brokers/broker/${route}`, { body })
  const ask = async (route, body) => (await call(route, body)).json()
  await until(async () => (await ask('command', { command: 'status' })).running)
  return { ...started, call, ask }
}

describeEngines("the sidebar's routes", (engine) => {
  it('publish, export and clear exactly the branch that is named', async () => {
    const { ask, device, publish } = await startRoutes({ engine })
    for (let index = 0; index < 2_500; index++) device.publish(`a/${index}`, 'é')
    await publish('a/kept', Buffer.from([0xff, 0]), { retain: true })
    await ask('publish', { topic: ' a/spaced', payload: '1', qos: 1, retain: true })
    await until(async () => (await ask('topics/rows', {})).topics === 2_502)

    const exported = await ask('topics/export', { branch: 'a' })
    assert.equal(exported.length, 2_501)
    assert.deepEqual([exported[2_499].topic, exported[2_499].value], ['a/2499', 'é'])
    const { time, ...binary } = exported.at(-1)
    assert.deepEqual(binary, {
      topic: 'a/kept',
      value: '/wA=',
      encoding: 'base64',
      qos: 1,
      retained: true,
      messages: 1,
    })
    assert.ok(Date.parse(time) <= Date.now())
    assert.deepEqual(await ask('topics/export', { branch: 'none' }), [])

    assert.deepEqual(await ask('clear-retained', { filter: ' a/#' }), { count: 1 })
    await until(async () => (await ask('topics/detail', { topic: ' a/spaced' })).detail === null)
    assert.equal((await ask('topics/detail', { topic: 'a/kept' })).detail.retained, true)
  })
})

describe("the sidebar's routes", () => {
  it('say what is wrong with a request', async () => {
    const { nodeRed, call, ask } = await startRoutes({ trackTopics: false })
    const refuses = async (answer, reason) => {
      const { status, json } = await answer
      assert.equal(status, 400)
      assert.match(json().error, reason)
    }
    await refuses(callRoute(nodeRed, 'brokers/missing/stats'), /not deployed/)
    await refuses(call('command', { command: 'explode' }), /Unknown command "explode"/)
    await refuses(call('topics/rows', { limit: 1e6 }), /"limit" must be a whole number from 0 to 200/)
    await refuses(call('topics/rows', { toggled: 'a' }), /"toggled" must be a list/)
    await refuses(call('topics/rows', {}), /"trackTopics"/)
    await refuses(call('topics/export', { format: 'xml' }), /"format" must be one of json, csv/)
    await refuses(call('publish', { topic: '$SYS/x' }), /reserved/)
    await refuses(call('publish', { topic: 'a', qos: 3 }), /"qos"/)
    await refuses(call('clear-retained', {}), /filter is empty/)

    assert.equal((await ask('command', { command: 'stop' })).state, 'stopped')
    await refuses(call('topics/export', {}), /not running/)
    assert.deepEqual((await callRoute(nodeRed, 'topic-suggestions?text=a')).json(), [])
  })
})

describe('a CSV export', () => {
  const valueCell = (value) => {
    const line = EXPORT_FORMATS.csv.entry({
      topic: 't',
      value,
      qos: 0,
      retained: false,
      count: 1,
      timestamp: 0,
    })
    return line.slice('t,'.length, line.lastIndexOf(',utf8,'))
  }

  it('has no cell that a spreadsheet would run, whether it splits at commas or semicolons', () => {
    const values = ['=1+1', '+A1', '-A1', '@SUM(A1)', ' =A1', 'x;=A1', 'x\n=A1', '\t=A1']
    const cells = ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", `"' =A1"`, `"x;'=A1"`, `"x\n'=A1"`, `"\t'=A1"`]
    assert.deepEqual(values.map(valueCell), cells)
  })

  it('leaves numbers as numbers, and quotes what needs it', () => {
    assert.deepEqual(['-21.5', '+3', '{"a":-1,"b":2}'].map(valueCell), [
      '-21.5',
      '+3',
      '"{""a"":-1,""b"":2}"',
    ])
  })
})

describe('the addresses for devices', () => {
  const addresses = (address, editorHost) =>
    deviceAddresses([{ protocol: 'ws', address, port: 81 }], editorHost)

  it("are a listener's own, if it has one", () => {
    assert.deepEqual(addresses('127.0.0.1', 'pi.local'), ['ws://127.0.0.1:81'])
    assert.deepEqual(addresses('::1', 'pi.local'), ['ws://[::1]:81'])
  })

  it('start with the name by which the editor was reached, unless that is loopback', () => {
    for (const all of ['', '0.0.0.0', '::']) assert.equal(addresses(all, 'pi.local')[0], 'ws://pi.local:81')
    assert.doesNotMatch(addresses('', 'localhost')[0], /localhost/)
  })
})
