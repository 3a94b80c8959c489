import assert from 'node:assert/strict'
import { mock } from 'node:test'
import { afterTest } from '#test/cleanup'
import { mosquittoScript, standInComputer, withApt } from '#test/stand-ins'
import { startWebServer, tags } from '#test/web-server'

/** Debian with Mosquitto 2.0.11, and a release feed that answers as told. */
async function debianWith(answer) {
  const feed = await startWebServer(answer)
  const computer = withApt(
    standInComputer({ environment: { MQTT_MANAGER_RELEASE_FEED: `${feed.url}/tags` } }),
  )
  computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.11'))
  const software = computer.software()
  const check = (periodic = true) => software.checkUpdate({ ...computer.job(), periodic })
  return { computer, feed, check }
}

/** Returns a function that moves the clock on. */
function controlClock() {
  let now = Date.now()
  mock.method(Date, 'now', () => now)
  afterTest(() => mock.restoreAll())
  return (minutes) => (now += minutes * 60_000)
}

describe('checking for a newer Mosquitto', () => {
  it('reports the newest release of all pages, and the newest that can be installed', async () => {
    const { computer, check } = await debianWith(({ url }) =>
      url === '/tags'
        ? {
            headers: { link: '</first>; rel="prev", </more>; rel="next"' },
            body: tags('v2.9.0', 'v3.0.0rc1'),
          }
        : { body: tags('v3.0.0-rc2', 'v2.10.0', 'v1.6.15', 'nightly', 'v2.1') },
    )
    computer.offer('2.0.21')
    const { checkedAt, ...info } = await check()
    assert.ok(checkedAt <= Date.now())
    assert.deepEqual(info, {
      installed: '2.0.11',
      latest: '2.10.0',
      installable: '2.0.21',
      updateAvailable: true,
      scope: 'global',
      path: computer.at('usr/sbin/mosquitto'),
      note: 'Mosquitto 2.10.0 is out, but the newest that can be installed here is 2.0.21.',
    })
  })

  it('reports no update when the newest is installed', async () => {
    const { check } = await debianWith(() => ({ body: tags('v2.0.11', 'v2.0.9') }))
    const { updateAvailable, note } = await check()
    assert.deepEqual([updateAvailable, note], [false, undefined])
  })

  it('sends the ETag, and keeps the answer that has not changed', async () => {
    const { feed, check } = await debianWith(({ headers }) =>
      headers['if-none-match'] === '"a"'
        ? { status: 304 }
        : { headers: { etag: '"a"' }, body: tags('v2.1.4') },
    )
    await check()
    assert.equal((await check()).latest, '2.1.4')
    assert.deepEqual(
      feed.requests.map(({ headers }) => headers['if-none-match']),
      [undefined, '"a"'],
    )
  })

  const inHalfAnHour = () => Math.floor(Date.now() / 1000) + 1800
  for (const [kind, refusal] of Object.entries({
    'Retry-After': () => ({ status: 429, headers: { 'retry-after': '1800' } }),
    'a used-up allowance': () => ({
      status: 403,
      headers: { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': inHalfAnHour() },
    }),
  })) {
    it(`leaves the server alone after ${kind}, and keeps what it knew`, async () => {
      const wait = controlClock()
      const answers = [{ body: tags('v2.1.3') }, refusal(), { body: tags('v2.1.4') }]
      const { feed, check } = await debianWith(() => answers.shift())
      await check()
      await check()
      wait(29)
      const { latest, note } = await check(false)
      assert.deepEqual([latest, feed.requests.length], ['2.1.3', 2])
      assert.match(note, /rate limit holds until/)
      wait(2)
      assert.equal((await check()).latest, '2.1.4')
    })
  }

  for (const [kind, answer, reason] of [
    ['a dropped connection', ({ socket }) => void socket.destroy(), /Cannot read from 127\.0\.0\.1/],
    ['a server error', () => ({ status: 503 }), /status 503/],
    ["a captive portal's page", () => ({ body: '<html>' }), /not a JSON list of tags/],
    ['an outsize answer', () => ({ body: Buffer.alloc(3e6) }), /larger than/],
    [
      'endless paging',
      ({ url }) => ({ headers: { link: `<${url}x>; rel="next"` }, body: [] }),
      /than 10 pages/,
    ],
  ]) {
    it(`reports ${kind} as a note, not an error`, async () => {
      const { installed, latest, updateAvailable, note } = await (await debianWith(answer)).check()
      assert.deepEqual([installed, latest, updateAvailable], ['2.0.11', null, false])
      assert.match(note, reason)
    })
  }

  it('asks the package manager four times a day, unless someone asks', async () => {
    const wait = controlClock()
    const { computer, check } = await debianWith(() => ({ body: tags('v2.1.4') }))
    for (let minutes = 0; minutes < 24 * 60; minutes += 30, wait(30)) await check()
    assert.deepEqual(computer.calls(), Array(4).fill('apt-cache policy mosquitto'))
    await check()
    computer.offer('2.0.22')
    assert.equal((await check(false)).installable, '2.0.22')
  })

  it('does not wait years for a clock that was set back', async () => {
    const wait = controlClock()
    const answers = [{ status: 429, headers: { 'retry-after': '60' } }, { body: tags('v2.1.4') }]
    const { check } = await debianWith(() => answers.shift())
    await check()
    wait(-3 * 365 * 24 * 60)
    assert.equal((await check()).latest, '2.1.4')
  })

  it("fetches package lists in Node-RED's Docker image, where apk 3 fails a search without them", async () => {
    const feed = await startWebServer(() => ({ body: tags('v2.1.4') }))
    const computer = standInComputer({ environment: { MQTT_MANAGER_RELEASE_FEED: feed.url } })
    computer.write('usr/sbin/mosquitto', mosquittoScript('2.0.11'))
    const check = () => computer.software().checkUpdate({ ...computer.job(), periodic: false })
    const noLists = 'echo "WARNING: opening from cache: No such file or directory" >&2; exit 1'
    computer.program('apk', `case "$*" in *--no-cache) echo mosquitto-2.0.22-r0;; *) ${noLists};; esac`)
    assert.equal((await check()).installable, '2.0.22')
    computer.program('apk', 'echo "ERROR: Unable to read database" >&2; exit 1')
    assert.match((await check()).note, /apk failed \(1\): ERROR: Unable to read/)
  })

  it('fetches package lists for a machine that has none, but only when someone asks', async () => {
    const { computer, check } = await debianWith(() => ({ body: tags('v2.1.4') }))
    computer.offer('2.0.22')
    const empty = 'echo "  Candidate: 2.0.11-1\n        100 /var/lib/dpkg/status"'
    computer.program('apt-cache', `case "$*" in *Lists=*) cat "$ROOT/policy";; *) ${empty};; esac`)
    const { installable, note } = await check()
    assert.deepEqual([installable, computer.calls().length], [null, 1])
    assert.match(note, /package lists do not say/)
    assert.equal((await check(false)).installable, '2.0.22')
  })
})
