import assert from 'node:assert/strict'
import { EventEmitter, once } from 'node:events'
import { createServer, Server } from 'node:net'
import { mock } from 'node:test'
import { listen, tryPort } from '#lib/engines/listen'
import { freePort } from '#scripts/harness/ports'
import { afterTest } from '#test/cleanup'

function pretendToBe(value) {
  const real = Object.getOwnPropertyDescriptor(process, 'platform')
  Object.defineProperty(process, 'platform', { value })
  afterTest(() => Object.defineProperty(process, 'platform', real))
}

describe('Opening a port', () => {
  it("notices another program's loopback listener where a bind beside it would succeed", async () => {
    const [taken, free] = [await freePort(), await freePort()]
    const other = createServer((socket) => socket.destroy()).listen(taken, '127.0.0.1')
    afterTest(() => other.close())
    await once(other, 'listening')
    pretendToBe('darwin')
    const { listen: bind } = Server.prototype
    mock.method(Server.prototype, 'listen', function () {
      return bind.call(this, free, '127.0.0.1')
    })
    afterTest(() => mock.restoreAll())
    await assert.rejects(tryPort({ address: '', port: taken }), /is in use/)
    assert.equal(await tryPort({ address: '', port: free }), free)
  })

  it('explains a refusal by reserved ranges on Windows, and by rights elsewhere', async () => {
    const refusing = new EventEmitter()
    refusing.listen = () => setImmediate(() => refusing.emit('error', { code: 'EACCES' }))
    await assert.rejects(listen(refusing, { address: '', port: 883 }), /from 1024 up/)
    pretendToBe('win32')
    await assert.rejects(listen(refusing, { address: '', port: 1883 }), /excludedportrange/)
  })
})
