import assert from 'node:assert/strict'
import { EventEmitter } from 'node:events'
import path from 'node:path'
import { EPOCH_TIMESTAMP } from '#lib/engines/mosquitto/config/setup'
import { SessionList } from '#lib/engines/mosquitto/sessions/session-list'
import { tempFolder } from '#test/cleanup'
import { shiftClock } from '#test/clock'

const HOUR_S = 3_600
const NEVER = 0xffff_ffff

async function sessionListOn(file, sessions) {
  const connected = Object.assign(new EventEmitter(), { devices: [], get: () => undefined })
  const list = new SessionList({ connected, log: new EventEmitter() }, { has: () => false }, HOUR_S)
  await list.beforeStart(file, { sessions })
  const minutesLeft = () => Math.round((list.list(undefined)[0].expiresAt - Date.now()) / 60_000)
  return { list, connected, minutesLeft }
}

describe('Mosquitto on a board without a clock', () => {
  it('has its log read in 1970', () => {
    assert.equal(
      '42: mosquitto version 2.0.11 running'.replace(EPOCH_TIMESTAMP, ''),
      'mosquitto version 2.0.11 running',
    )
  })

  it('keeps an absent session for "sessionExpiry", however the clock is set and the board restarts', async () => {
    const file = path.join(tempFolder(), 'departures.json')
    for (const sessions of [[], [{ id: 'pump', username: '', endsAtS: 0, expiryIntervalS: NEVER }]]) {
      shiftClock(-3 * 365)
      const { list, connected, minutesLeft } = await sessionListOn(file, sessions)
      if (sessions.length === 0) connected.emit('left', { client: { id: 'pump' }, cleanStart: false })
      assert.equal(minutesLeft(), 60)
      shiftClock(0)
      assert.equal(minutesLeft(), 60)
      await list.close()
    }
  })
})
