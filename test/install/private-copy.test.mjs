import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import path from 'node:path'
import { PermanentError } from '#lib/base/errors'
import { until } from '#scripts/harness/until'
import { isAlive } from '#test/processes'
import { mosquittoScript, standInComputer, withApt } from '#test/stand-ins'

const FOLDER = 'home/mqtt-manager/software/mosquitto'
const kept = (computer) => readdirSync(computer.at(FOLDER)).map((name) => name.replace(/-\w+$/, ''))
const downloads = (computer) => computer.calls().filter((call) => call.includes('--download-only'))

describe('installing a private Mosquitto', () => {
  it('reuses any Mosquitto that is present, with scope auto', async () => {
    const computer = withApt(standInComputer())
    const binary = computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.22'))
    const { installation, alreadyInstalled } = await computer.install('auto')
    assert.deepEqual([installation.binary, alreadyInstalled, computer.calls()], [binary, true, []])
  })

  it('prefers a private copy to a system install, even as root', async () => {
    const computer = withApt(standInComputer())
    const { installation, alreadyInstalled } = await computer.install('auto')
    assert.deepEqual([installation.scope, alreadyInstalled], ['local', false])
    assert.deepEqual(await computer.software().locate(), installation)
    assert.deepEqual(kept(computer), ['copy', 'current.json'])
    assert.equal(existsSync(computer.at('usr/sbin/mosquitto')), false)
  })

  it('falls back to a system install when the private copy does not run', async () => {
    const computer = withApt(standInComputer())
    computer.program('dpkg-deb', 'mkdir -p "$3/usr/sbin"; cp "$ROOT/bin/true" "$3/usr/sbin/mosquitto"')
    assert.equal((await computer.install('auto')).installation.scope, 'global')
    assert.deepEqual(kept(computer), [])
  })

  it('says what was tried, what to run by hand, and that the embedded engine needs no install', async () => {
    const beforeDownload = 'echo "E: Unable to locate package mosquitto" >&2; exit 100'
    const computer = withApt(standInComputer({ isRoot: false }), { beforeDownload })
    await assert.rejects(computer.install('auto'), (error) => {
      assert.match(error.message, /Tried a private copy from apt: .*Unable to locate package/)
      assert.match(error.message, /Tried apt-get: It needs root/)
      assert.match(error.message, /by hand.*sudo apt-get install mosquitto/)
      assert.match(error.message, /embedded engine, which needs no install/)
      // The network may come back.
      return !(error instanceof PermanentError)
    })
    assert.deepEqual(kept(computer), [])
  })

  it('names the source that cannot be reached, although apt itself reports success', async () => {
    const computer = withApt(standInComputer())
    computer.program('apt-get', 'case "$*" in *update) echo "W: Failed to fetch file:/archive" >&2;; esac')
    await assert.rejects(computer.install('local'), /no source to download .* Failed to fetch file:\/archive/)
  })

  it('gives up for good where the distribution has only an old version, or no private copy is possible', async () => {
    const old = withApt(standInComputer())
    old.offer('1.5.7')
    const forGood = (pattern) => (error) => error instanceof PermanentError && pattern.test(error.message)
    await assert.rejects(old.install('auto'), forGood(/Mosquitto 1\.5\.7, and version 2\.0/))
    await assert.rejects(old.install('global'), forGood(/What apt-get offers is Mosquitto 1\.5\.7/))
    assert.equal(existsSync(old.at('usr/sbin/mosquitto')), false)
    await assert.rejects(standInComputer({ platform: 'darwin' }).install('local'), forGood(/only with apt/))
  })

  it('downloads once when two brokers install at the same time', async () => {
    const computer = withApt(standInComputer())
    const both = await Promise.all([computer.install('local'), computer.install('local')])
    assert.deepEqual(both.map(({ alreadyInstalled }) => alreadyInstalled).sort(), [false, true])
    assert.equal(downloads(computer).length, 1)
  })

  it('leaves no file and no process when it is called off', async () => {
    const computer = withApt(standInComputer(), { beforeDownload: 'sleep 600 & echo $! > "$ROOT/pid"; wait' })
    const job = new AbortController()
    const install = computer.install('local', job.signal)
    const pid = await until(() => existsSync(computer.at('pid')) && Number(readFileSync(computer.at('pid'))))
    job.abort(new Error('called off'))
    await assert.rejects(install, /called off/)
    await until(() => kept(computer).length === 0 && !isAlive(pid))
  })

  it('ignores and then clears what a crash left behind', async () => {
    const computer = withApt(standInComputer())
    computer.write(`${FOLDER}/copy-crash/mosquitto`, mosquittoScript('2.0.1'))
    computer.write(`${FOLDER}/scratch-crash/half.deb`, '')
    computer.write(`${FOLDER}/current.json`, '{"form')
    assert.equal((await computer.install('local')).installation.version, '2.0.11')
    assert.deepEqual(kept(computer), ['copy', 'current.json'])
  })

  it('leaves the copies of a newer package untouched', async () => {
    const computer = withApt(standInComputer())
    computer.write(`${FOLDER}/copy-newer/mosquitto`, '')
    computer.write(`${FOLDER}/current.json`, '{"format":2}')
    await assert.rejects(computer.install('local'), /written by a newer version/)
    assert.deepEqual(kept(computer), ['copy', 'current.json'])
  })

  it('uses its spare libraries only once the system has lost its own', async () => {
    const computer = withApt(standInComputer())
    const library = computer.write('usr/lib/libssl.so.3', 'ssl')
    computer.program('ldd', `echo "\tlibssl.so.3 => ${library} (0x7f)\n\tlibc.so.6 => /nowhere (0x7e)"`)
    const loads = `[ -e '${library}' ] || [ -e "\${LD_LIBRARY_PATH#*:}/libssl.so.3" ] || exit 127`
    computer.write('offer', `#!/bin/sh\n${loads}\necho "mosquitto version 2.0.11"`)
    const { installation } = await computer.install('local')
    assert.doesNotMatch(installation.environment.LD_LIBRARY_PATH, /spare/)
    rmSync(library)
    assert.match((await computer.software().locate()).environment.LD_LIBRARY_PATH, /spare$/)
  })

  it('brings a library whose package leaves the name that it is loaded by to ldconfig', async () => {
    const computer = withApt(standInComputer())
    const library = computer.write('libparser.so.1.2', 'parser')
    computer.program(
      'dpkg-deb',
      `mkdir -p "$3/usr/sbin" "$3/usr/lib"; cp "$2" "$3/usr/sbin/mosquitto"; cp '${library}' "$3/usr/lib"`,
    )
    const file = '${LD_LIBRARY_PATH%%:*}/libparser.so.1'
    computer.program('ldd', `[ -e "${file}" ] && echo "\tlibparser.so.1 => ${file} (0x7f)"`)
    const { binary } = (await computer.install('local')).installation
    assert.equal(readFileSync(path.join(path.dirname(binary), 'lib/libparser.so.1'), 'utf8'), 'parser')
  })

  it('installs only on request while SKIP_MOSQUITTO_INSTALL is set', async () => {
    const computer = withApt(standInComputer({ environment: { SKIP_MOSQUITTO_INSTALL: '1' } }))
    const unasked = computer.software().install({ requested: false }, computer.job())
    await assert.rejects(unasked, /SKIP_MOSQUITTO_INSTALL is set\. Send the "install" command/)
    assert.deepEqual(computer.calls(), [])
    assert.equal((await computer.install('auto')).alreadyInstalled, false)
  })

  describe('on Alpine', () => {
    function alpine(verify = '') {
      const computer = standInComputer({ isRoot: false })
      const pack = (name, file, content) => {
        computer.write(`build/${name}/${file}`, content)
        computer.write('archive/.keep', '')
        execFileSync('tar', [
          '-czf',
          computer.at(`archive/${name}.apk`),
          '-C',
          computer.at(`build/${name}`),
          '.',
        ])
      }
      pack('mosquitto-2.0.22-r0', 'usr/sbin/mosquitto', mosquittoScript('2.0.22'))
      pack('cjson-1.7.18-r1', 'usr/lib/libcjson.so.1', 'cjson')
      pack('musl-1.2.5-r9', 'lib/ld-musl-x86_64.so.1', 'musl')
      pack('libssl3-3.3.2-r4', 'usr/lib/libssl.so.3', 'ssl')
      computer.write('usr/lib/libssl.so.3', 'ssl')
      computer.program(
        'apk',
        `case $1 in fetch) cp "$ROOT"/archive/*.apk "$5";; info) echo libssl3-3.3.2-r4;; verify) ${verify};; esac`,
      )
      computer.program(
        'ldd',
        `for name in libcjson.so.1 libssl.so.3; do
  file="\${LD_LIBRARY_PATH%%:*}/$name"; [ -e "$file" ] || file="$ROOT/usr/lib/$name"
  echo "\t$name => $file (0x7f)"
done
echo "\tlibc.musl-x86_64.so.1 => /lib/ld-musl-x86_64.so.1 (0x7e)"`,
      )
      return computer
    }

    it('needs neither root nor package lists, and brings the libraries', async () => {
      const computer = alpine()
      const { installation } = await computer.install('auto')
      assert.deepEqual([installation.scope, installation.version], ['local', '2.0.22'])
      assert.match(computer.calls()[0], /^apk fetch --no-cache --recursive --output .* mosquitto$/)
      const inCopy = (name) => readdirSync(path.join(path.dirname(installation.binary), name))
      assert.deepEqual([inCopy('lib'), inCopy('spare')], [['libcjson.so.1'], ['libssl.so.3']])
    })

    it('refuses a package whose signature is wrong', async () => {
      const computer = alpine('echo "$2: BAD signature"; exit 1')
      await assert.rejects(computer.install('local'), /BAD signature/)
      assert.deepEqual(kept(computer), [])
    })
  })
})
