import assert from 'node:assert/strict'
import { freePort } from '#scripts/harness/ports'
import { findProgram } from '#scripts/harness/programs'
import { until } from '#scripts/harness/until'
import { startBroker } from '#test/broker'
import { afterTest } from '#test/cleanup'
import { slowSyncs } from '#test/disks'
import { loadBridge } from '#test/bridge'
import { connectDevice } from '#test/device'
import { needProgram } from '#test/programs'
import { retain, retainedOn } from '#test/retained'

describe('A slow disk', () => {
  it('does not get Mosquitto killed in the middle of a sync, nor restarted for a change of users', async function () {
    needProgram(this, 'mosquitto')
    const syncs = slowSyncs(this)
    delete process.env.LD_PRELOAD
    const broker = await startBroker({
      engine: 'mosquitto',
      binaryPath: syncs.wrap(findProgram('mosquitto')),
    })
    afterTest(() => syncs.setDelay(0))
    syncs.setDelay(60_000)
    await retain(broker, { kept: 'x' })
    const changed = broker.command('set-user', { username: 'pump', password: 'secret', rules: [] })
    await until(() => broker.logs.some((line) => /Mosquitto has not answered .* is given time/.test(line)))
    syncs.setDelay(0)
    await changed
    assert.deepEqual([await retainedOn(broker), broker.faults], [{ kept: 'x' }, []])
  })

  it("holds up no QoS 0 message while the broker's store and a bridge's queue wait for it", async function () {
    const syncs = slowSyncs(this)
    const mappings = [{ filter: 'up/#', qos: 1 }]
    const { port, command, reaches } = await loadBridge({
      engine: 'embedded',
      remotePort: await freePort(),
      mappings,
    })
    afterTest(() => syncs.setDelay(0))
    const [device, sensor] = [await connectDevice(port), await connectDevice(port)]
    await device.subscribeAsync('echo')
    await until(async () => {
      await sensor.publishAsync('up/first', 'x', { qos: 1 })
      return (await command('status')).bridges[0]?.queued > 0
    })
    const { queued } = await reaches({})
    syncs.setDelay(60_000)
    let isAcknowledged = false
    const acknowledged = sensor
      .publishAsync('up/second', 'x', { qos: 1, retain: true })
      .then(() => (isAcknowledged = true))
    await until(async () => (await command('status')).bridges[0].queued > queued)
    for (let count = 1; count <= 20; count++) {
      device.publish('echo', 'x')
      await device.receive(count)
    }
    assert.equal(isAcknowledged, false)
    syncs.setDelay(0)
    await acknowledged
  })
})
