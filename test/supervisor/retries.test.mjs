import assert from 'node:assert/strict'
import { mock } from 'node:test'
import { InstallError, Retries } from '#lib/supervisor/process/retries'

describe('Retries of a failed broker', () => {
  beforeEach(() => mock.timers.enable({ apis: ['setTimeout', 'Date'] }))
  afterEach(() => mock.timers.reset())

  function waitMs(retries, { cause = new Error(), ranForMs = 0 } = {}) {
    const start = Date.now()
    const retry = mock.fn()
    retries.schedule(cause, ranForMs, retry)
    mock.timers.runAll()
    assert.equal(retry.mock.callCount(), 1)
    return Date.now() - start
  }

  it('come at once, back off to 5 s, and start afresh after a long run', () => {
    const retries = new Retries()
    assert.deepEqual(
      Array.from({ length: 6 }, () => waitMs(retries)),
      [0, 500, 1000, 2000, 5000, 5000],
    )
    assert.equal(waitMs(retries, { ranForMs: 30_000 }), 0)
  })

  it('wait five minutes after a failed install', () => {
    assert.equal(waitMs(new Retries(), { cause: new InstallError() }), 300_000)
  })

  it('end with a deliberate stop', () => {
    const retries = new Retries()
    const retry = mock.fn()
    retries.schedule(new Error(), 0, retry)
    retries.reset()
    mock.timers.runAll()
    assert.equal(retry.mock.callCount(), 0)
  })
})
