import assert from 'node:assert/strict'
import { findProgram } from '#scripts/harness/programs'
import { until } from '#scripts/harness/until'
import { startBroker } from '#test/broker'
import { afterTest } from '#test/cleanup'
import { slowSyncs } from '#test/disks'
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
})
