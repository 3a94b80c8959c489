import assert from 'node:assert/strict'
import { symlinkSync } from 'node:fs'
import { PermanentError } from '#lib/base/errors'
import { startNodeRed } from '#test/node-red'
import { needProgram } from '#test/programs'
import { mosquittoScript, standInComputer, withApt } from '#test/stand-ins'

describe('finding Mosquitto', () => {
  for (const file of [
    'usr/sbin/mosquitto',
    'usr/bin/mosquitto',
    'opt/homebrew/opt/mosquitto/sbin/mosquitto',
  ]) {
    it(`looks in ${file}, which is not on PATH`, async () => {
      const computer = standInComputer()
      const binary = computer.write(file, mosquittoScript('2.1.2'))
      const found = await computer.software().locate()
      assert.deepEqual(found, { binary, version: '2.1.2', scope: 'global', environment: {} })
      assert.equal(await computer.software({ installScope: 'local' }).locate(), undefined)
    })
  }

  it('refuses a version before 2.0 for good, unless a newer one is there too', async () => {
    const computer = standInComputer()
    computer.write('bin/mosquitto', mosquittoScript('1.6.15'))
    await assert.rejects(computer.software().locate(), (error) => {
      assert.match(error.message, /is Mosquitto 1\.6\.15, and version 2\.0 or later is needed/)
      return error instanceof PermanentError
    })
    computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.0'))
    assert.equal((await computer.software().locate()).version, '2.0.0')
  })

  it('takes a binary that does not run for a missing one', async () => {
    const computer = standInComputer()
    computer.write('usr/sbin/mosquitto', '#!/bin/sh\necho "libwrap.so.0: cannot open" >&2; exit 127')
    assert.equal(await computer.software().locate(), undefined)
  })

  it('never runs the snap, whose launcher would add its own config', async () => {
    const computer = standInComputer()
    computer.program('snap', 'echo "mosquitto version 2.1.2"')
    symlinkSync(computer.at('bin/snap'), computer.at('bin/mosquitto'))
    assert.equal(await computer.software().locate(), undefined)
    assert.deepEqual(computer.calls(), [])
  })

  it('passes over a binary that AppArmor confines, until a local rule is added', async () => {
    const computer = withApt(standInComputer())
    computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.22'))
    computer.write('sys/module/apparmor/parameters/enabled', 'Y\n')
    computer.write('etc/apparmor.d/mosquitto', 'profile mosquitto /usr/sbin/mosquitto {}')
    computer.write('etc/apparmor.d/local/mosquitto', '# Site rules\n')
    assert.equal(await computer.software().locate(), undefined)
    assert.equal((await computer.software({ installScope: 'global' }).locate()).scope, 'global')
    computer.write('etc/apparmor.d/local/mosquitto', '/home/** rw,\n')
    assert.equal((await computer.software().locate()).scope, 'global')
  })

  it('takes "binaryPath" as a full path, in quotes, relative to the user folder, or as a name', async () => {
    const computer = standInComputer()
    const binary = computer.write('home/own/broker', mosquittoScript('2.0.18'))
    computer.machine.environment.PATH = computer.at('home/own')
    for (const binaryPath of [binary, `"${binary}"`, 'own/broker', 'broker']) {
      const found = await computer.software({ binaryPath }).locate()
      assert.deepEqual(found, { binary, version: '2.0.18', scope: 'custom', environment: {} })
    }
  })

  it("passes over the path that @stfi's node saved, once that package has gone", async () => {
    const computer = standInComputer()
    const binary = computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.22'))
    const saved = 'home/node_modules/@stfi/node-red-contrib-mqtt-broker/vendor/linux-x64/usr/sbin/mosquitto'
    const locate = () => computer.software({ binaryPath: computer.at(saved) }).locate()
    assert.equal((await locate()).binary, binary)
    computer.write(saved, mosquittoScript('2.0.11'))
    assert.equal((await locate()).binary, computer.at(saved))
  })

  it('names a wrong "binaryPath", and runs no other Mosquitto in its place', async () => {
    const computer = standInComputer()
    computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.22'))
    const locate = (file) => computer.software({ binaryPath: computer.at(file) }).locate()
    await assert.rejects(locate('gone'), /"binaryPath".*gone does not exist/)
    await assert.rejects(locate('usr'), /"binaryPath".*cannot be run \(EACCES\)/)
    await assert.rejects(locate('bin/true'), /"binaryPath".*did not answer as Mosquitto does/)
  })
})

describe('what the panel is told about the software', () => {
  const ask = (nodeRed, body) =>
    fetch(`${nodeRed.url}mqtt-manager/software`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(body),
    })

  it('is the binary and version that the fields resolve to', async function () {
    const binary = needProgram(this, 'mosquitto')
    const nodeRed = await startNodeRed({ flows: [] })
    const reply = async (fields) => (await ask(nodeRed, { engine: 'mosquitto', ...fields })).json()
    const { version, ...system } = await reply({ installScope: 'global' })
    assert.deepEqual(system, { found: true, binary, scope: 'global' })
    assert.match(version, /^2\.\d+\.\d+$/)
    assert.deepEqual(await reply({ installScope: 'local' }), { found: false })
    assert.match((await reply({ binaryPath: 'no/such' })).problem, /does not exist/)
    assert.match((await reply({ installScope: 'everywhere' })).error, /"installScope"/)
    assert.equal((await reply({ engine: 'embedded' })).scope, 'bundled')
  }).timeout(120_000)

  it('is kept from someone who may only read, as it runs a program', async () => {
    const adminAuth = { type: 'credentials', users: [], default: { permissions: 'read' } }
    const nodeRed = await startNodeRed({ flows: [], settings: { adminAuth } })
    assert.equal((await ask(nodeRed, { engine: 'mosquitto' })).status, 401)
  }).timeout(120_000)
})
