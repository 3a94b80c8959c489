import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { PermanentError } from '#lib/base/errors'
import { mosquittoScript, standInComputer } from '#test/stand-ins'
import { startWebServer, tags } from '#test/web-server'

const PUBLISHED = ['2.1.4', '2.0.22']
const installerOf = (version, arch) => mosquittoScript(version, `# ${arch}`)

function manifestOf(version) {
  const entries = ['x86', 'x64'].flatMap((arch) => [
    `- Architecture: ${arch}`,
    `  InstallerUrl: https://example.invalid/mosquitto-${version}-install-windows-${arch}.exe`,
    `  InstallerSha256: ${createHash('sha256').update(installerOf(version, arch)).digest('hex').toUpperCase()}`,
    '  AppsAndFeaturesEntries:',
    '  - ProductCode: Mosquitto',
  ])
  return [`\uFEFFPackageVersion: ${version}`, 'Installers:', ...entries].join('\r\n')
}

/** The newest tag has no installer yet. */
async function windows({ arch, environment, corrupt = '' } = {}) {
  const server = await startWebServer(({ url }) => {
    if (url === '/tags') return { body: tags('v2.1.5', ...PUBLISHED.map((version) => `v${version}`)) }
    const version = PUBLISHED.find((each) => url.includes(each))
    if (!version) return undefined
    if (url.startsWith('/manifests/')) return { body: manifestOf(version) }
    return { body: installerOf(version, url.startsWith('/files/win32/') ? 'x86' : 'x64') + corrupt }
  })
  const computer = standInComputer({
    platform: 'win32',
    arch,
    isRoot: false,
    environment: {
      MQTT_MANAGER_RELEASE_FEED: `${server.url}/tags`,
      MQTT_MANAGER_WINDOWS_MANIFESTS: `${server.url}/manifests/`,
      MQTT_MANAGER_WINDOWS_DOWNLOADS: `${server.url}/files`,
      ...environment,
    },
  })
  computer.write('offer', mosquittoScript('2.1.4'))
  const decode = (text) =>
    Buffer.from(/-EncodedCommand ([\w+/=]+)/.exec(text)[1], 'base64').toString('utf16le')
  return Object.assign(computer, {
    lastDownload: () => server.requests.at(-1).url,
    add7Zip: () => computer.program('7z.exe', 'cp "$4" "${3#-o}/mosquitto.exe"; /bin/chmod +x "${3#-o}"/*'),
    allowPrompts: () =>
      computer.program(
        'powershell.exe',
        'mkdir -p "$ProgramFiles/Mosquitto"; cp "$ROOT/offer" "$ProgramFiles/Mosquitto/mosquitto.exe"',
      ),
    /** The scripts that were to run as administrator. */
    elevated: () =>
      computer
        .calls()
        .filter((call) => call.startsWith('powershell'))
        .map((call) => decode(decode(call))),
  })
}

describe('installing Mosquitto on Windows', () => {
  it('unpacks the newest installer that has a checksum, without any prompt', async () => {
    const computer = await windows()
    computer.add7Zip()
    computer.allowPrompts()
    const { installation } = await computer.install('auto')
    assert.deepEqual([installation.scope, installation.version, computer.elevated()], ['local', '2.1.4', []])
    assert.equal(computer.lastDownload(), '/files/win64/mosquitto-2.1.4-install-windows-x64.exe')
  })

  it('downloads the version in MOSQUITTO_WIN_VERSION, for the right processor', async () => {
    const computer = await windows({ arch: 'ia32', environment: { MOSQUITTO_WIN_VERSION: ' v2.0.22 ' } })
    computer.add7Zip()
    assert.equal((await computer.install('local')).installation.version, '2.0.22')
    assert.equal(computer.lastDownload(), '/files/win32/mosquitto-2.0.22-install-windows-x86.exe')
  })

  it('refuses a pinned version that is no version, or has no checksum', async () => {
    for (const [pin, reason] of [
      ['latest', /MOSQUITTO_WIN_VERSION must be a version/],
      ['2.1.5', /No checksum is published for Mosquitto 2\.1\.5/],
    ]) {
      const computer = await windows({ environment: { MOSQUITTO_WIN_VERSION: pin } })
      await assert.rejects(computer.install('global'), reason)
    }
  })

  it('neither unpacks nor runs a download that does not match its checksum', async () => {
    const computer = await windows({ corrupt: 'x' })
    computer.add7Zip()
    computer.allowPrompts()
    await assert.rejects(computer.install('auto'), /does not match its published checksum/)
    assert.deepEqual(computer.calls(), [])
  })

  it('says that a private copy needs 7-Zip', async () => {
    await assert.rejects((await windows()).install('local'), /needs 7-Zip/)
  })

  it('tries winget first, and turns the new service off under the same prompt', async () => {
    const computer = await windows()
    computer.program('winget.exe', 'printf "Gefunden Mosquitto\\r\\nVersion: 2.1.4\\r\\n"')
    computer.program('choco.exe', 'echo "mosquitto|2.0.22"')
    computer.allowPrompts()
    const { installation } = await computer.install('global')
    assert.equal(installation.binary, computer.at('Program Files/Mosquitto/mosquitto.exe'))
    const [script, ...more] = computer.elevated()
    assert.match(
      script,
      /winget\.exe' -ArgumentList 'install --id EclipseFoundation\.Mosquitto --exact --source winget[^]*Stop-Service/,
    )
    assert.deepEqual(more, [])
  })

  it('uses Chocolatey only if it has the package, and else the official installer', async () => {
    for (const [listing, expected] of [
      ['mosquitto|2.0.22', /choco\.exe' -ArgumentList 'install mosquitto --yes/],
      ['', /mosquitto-installer\.exe' -ArgumentList '\/S'/],
    ]) {
      const computer = await windows()
      computer.program('choco.exe', `echo "${listing}"`)
      computer.allowPrompts()
      await computer.install('global')
      assert.match(computer.elevated()[0], expected)
    }
  })

  it('asks once when the prompt is declined, and again at the next install', async () => {
    const computer = await windows()
    computer.program('winget.exe', 'echo "Version: 2.1.4"')
    computer.program('powershell.exe', 'echo "prompt-declined"; exit 1')
    await assert.rejects(computer.install('global'), (error) => {
      assert.match(error.message, /was declined\. Send the "install" command/)
      return error instanceof PermanentError
    })
    assert.equal(computer.elevated().length, 1)
    computer.allowPrompts()
    assert.equal((await computer.install('global')).installation.version, '2.1.4')
  })
})
