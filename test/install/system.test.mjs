import assert from 'node:assert/strict'
import { existsSync, readFileSync } from 'node:fs'
import { PermanentError } from '#lib/base/errors'
import { until } from '#scripts/harness/until'
import { mosquittoScript, standInComputer, standInTarget, withApt } from '#test/stand-ins'

const MANAGERS = {
  dnf: {
    install: '-y install mosquitto',
    upgrade: '-y upgrade mosquitto',
    offer: (version) => `Available Packages\nmosquitto.x86_64    ${version}-1.fc41    updates`,
  },
  yum: {
    install: '-y install mosquitto',
    upgrade: '-y upgrade mosquitto',
    offer: (version) => `mosquitto.x86_64 2.0.9-1.el8 @epel\nmosquitto.x86_64 ${version}-1.el8 epel`,
  },
  zypper: {
    install: '--non-interactive install mosquitto',
    upgrade: '--non-interactive update mosquitto',
    offer: (version) => `Name           : mosquitto\nVersion        : ${version}-1.1`,
  },
  pacman: {
    install: '-S --noconfirm mosquitto',
    upgrade: '-S --noconfirm mosquitto',
    offer: (version) => `Name            : mosquitto\nVersion         : ${version}-2`,
  },
  apk: {
    install: 'add mosquitto',
    upgrade: 'add --upgrade mosquitto',
    offer: (version) => `mosquitto-${version}-r0`,
  },
  brew: {
    platform: 'darwin',
    install: 'install mosquitto',
    upgrade: 'upgrade mosquitto',
    offer: (version) => JSON.stringify({ formulae: [{ versions: { stable: version } }] }),
  },
}

const PASSWORDLESS = '[ "$1" = -n ] || exit 9; shift; exec "$@"'
const serviceCalls = (computer) =>
  computer.calls().filter((call) => /^(systemctl|service|update-rc)/.test(call))
const globalUpdate = (computer, changes) =>
  computer.software({ installScope: 'global' }).update(standInTarget(computer, changes), computer.job())

describe('installing Mosquitto for the whole system', () => {
  for (const [name, { platform, install, upgrade, offer }] of Object.entries(MANAGERS)) {
    it(`installs, checks and updates with ${name}`, async () => {
      const computer = standInComputer({ platform, isRoot: false })
      const publish = (version) => {
        computer.write('offer', mosquittoScript(version))
        computer.write('listing', offer(version))
      }
      computer.program('sudo', PASSWORDLESS)
      computer.program(
        name,
        `case "$*" in '${install}'|'${upgrade}') cp "$ROOT/offer" "$ROOT/bin/mosquitto";; *) cat "$ROOT/listing";; esac`,
      )
      publish('2.0.18')
      const { installation } = await computer.install('global')
      assert.deepEqual([installation.scope, installation.version], ['global', '2.0.18'])
      const usedSudo = computer.calls().some((call) => call.startsWith('sudo') && call.endsWith(install))
      assert.equal(usedSudo, name !== 'brew')

      publish('2.0.22')
      const check = await computer.software().checkUpdate({ ...computer.job(), periodic: true })
      assert.deepEqual([check.installable, check.updateAvailable], ['2.0.22', true])
      const { updated, installed } = await globalUpdate(computer)
      assert.deepEqual([updated, installed], [true, '2.0.22'])
      const steps = ['stop broker', `${name} ${upgrade}`, 'start broker']
      assert.deepEqual(
        computer
          .calls()
          .filter((call) => !call.startsWith('sudo'))
          .slice(-3),
        steps,
      )
    })
  }

  it('fails at once, and for good, where sudo wants a password', async () => {
    const computer = withApt(standInComputer({ isRoot: false }))
    computer.program('sudo', '[ "$1" = -n ] || sleep 600; echo "sudo: a password is required" >&2; exit 1')
    await assert.rejects(computer.install('global'), (error) => {
      assert.match(error.message, /a password is required[^]*by hand/)
      return error instanceof PermanentError
    })
    assert.deepEqual(computer.calls(), ['sudo -n true'])
  })

  it('does not believe a package manager whose Mosquitto does not run', async () => {
    const computer = standInComputer()
    computer.program('dnf')
    await assert.rejects(computer.install('global'), /reported success, but no Mosquitto that runs/)
  })

  describe("and Debian's service", () => {
    function withSystemd(script) {
      const computer = withApt(standInComputer())
      computer.write('run/systemd/system/.keep', '')
      computer.program('systemctl', script)
      return computer
    }

    it('is stopped and disabled after a first install', async () => {
      const computer = withSystemd('[ "$1" != is-active ]')
      await computer.install('global')
      assert.deepEqual(serviceCalls(computer).slice(1), [
        'systemctl stop mosquitto',
        'systemctl disable mosquitto',
      ])
    })

    it('is left running through an update if it ran before', async () => {
      const computer = withSystemd('')
      computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.10'))
      assert.equal((await globalUpdate(computer)).updated, true)
      assert.deepEqual(serviceCalls(computer), ['systemctl is-active mosquitto'])
    })

    it('is reported if it cannot be stopped', async () => {
      const computer = withSystemd('exit 1')
      await computer.install('global')
      assert.match(computer.progress.join('\n'), /service could not be turned off/)
    })

    it('is stopped even when the install is called off half-way, which apt is left to finish', async () => {
      const beforeDownload = 'echo > "$ROOT/began"; until [ -e "$ROOT/go" ]; do sleep 0.02; done'
      const computer = withApt(standInComputer(), { beforeDownload })
      const job = new AbortController()
      const install = computer.install('global', job.signal)
      await until(() => existsSync(computer.at('began')))
      job.abort(new Error('called off'))
      await assert.rejects(install, /called off/).finally(() => computer.write('go', ''))
      await until(() => computer.progress.at(-1).startsWith('Installed'))
      assert.deepEqual(serviceCalls(computer).slice(1), [
        'service mosquitto stop',
        'update-rc.d mosquitto disable',
      ])
    })
  })

  describe('and updating it', () => {
    function installed(version, options) {
      const computer = withApt(standInComputer(), options)
      computer.write('usr/sbin/mosquitto', mosquittoScript(version))
      return computer
    }

    it('leaves the broker running when the download fails, or nothing is newer', async () => {
      const offline = installed('2.0.10', { beforeDownload: 'echo "E: Failed to fetch" >&2; exit 100' })
      await assert.rejects(globalUpdate(offline), /Nothing was updated: apt-get failed.*Failed to fetch/)
      const current = installed('2.0.11')
      assert.equal((await globalUpdate(current)).updated, false)
      for (const computer of [offline, current]) assert.ok(!computer.calls().includes('stop broker'))
    })

    it('claims no update when the binary in use has not changed', async () => {
      const computer = installed('2.0.10')
      computer.write('bin/mosquitto', mosquittoScript('2.0.9'))
      const { updated, note } = await globalUpdate(computer)
      assert.equal(updated, false)
      assert.match(note, /is still version 2\.0\.9/)
    })

    it('points to the backup when the new version does not start', async () => {
      const computer = installed('2.0.10')
      computer.write('data/mosquitto.db', 'saved')
      const target = {
        dataFolder: computer.at('data'),
        start: () => Promise.reject(new Error('It crashed.')),
      }
      await assert.rejects(
        globalUpdate(computer, target),
        /is in .*data.before-update\. The reason: It crashed/,
      )
      assert.equal(readFileSync(computer.at('data/before-update/mosquitto.db'), 'utf8'), 'saved')
    })

    it('leaves a binary of the user alone', async () => {
      const computer = installed('2.0.10')
      const software = computer.software({ binaryPath: computer.at('usr/sbin/mosquitto') })
      const { updated, note } = await software.update(standInTarget(computer), computer.job())
      assert.deepEqual([updated, computer.calls()], [false, []])
      assert.match(note, /"binaryPath" is yours to update/)
    })
  })
})
