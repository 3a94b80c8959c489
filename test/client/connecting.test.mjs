import assert from 'node:assert/strict'
import dns from 'node:dns'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import net from 'node:net'
import path from 'node:path'
import tls from 'node:tls'
import { createWebSocketStream, WebSocketServer } from 'ws'
import { backoffMs } from '#lib/client/network/backoff'
import { proxyFromEnvironment } from '#lib/client/network/proxy'
import { formatAddress, parseAddress, splitLogin } from '#lib/settings/address'
import { addressesOf, parseConnectionSettings } from '#lib/settings/connection'
import { freePort } from '#scripts/harness/ports'
import { until } from '#scripts/harness/until'
import { createAuthority, saveFiles } from '#test/certificates'
import { afterTest, tempFolder } from '#test/cleanup'
import {
  collect,
  connected,
  message,
  newConnection,
  openConnection,
  serve,
  startRelay,
  startScriptedBroker,
  startStockAedes,
} from '#test/client'
import { connectDevice } from '#test/device'
import { startPlainMosquitto } from '#test/plain-mosquitto'
import { needProgram } from '#test/programs'

async function assertFails(connection, pattern) {
  connection.start()
  assert.match((await until(() => connection.lastError)).message, pattern)
  await connection.close()
}

async function assertCarries(connection) {
  const got = collect(connection, 'echo')
  await (await connected(connection)).publish(message('echo', 'x'.repeat(100_000)))
  assert.equal((await until(() => got[0])).payload.length, 100_000)
  await connection.close()
}

function replaceForTest(object, name, value) {
  const before = object[name]
  object[name] = value
  afterTest(() => (before === undefined ? delete object[name] : (object[name] = before)))
}

describe('addresses', () => {
  for (const [typed, expected, fields] of [
    [' Broker.Local ', 'mqtt://broker.local:1883'],
    ['host', 'mqtts://host:8883', { usetls: true }],
    ['host', 'mqtt://host:1', { port: 1 }],
    ['host : 1884', 'mqtt://host:1884', { port: 1 }],
    ['::1', 'mqtt://[::1]:1883'],
    ['[::1]:1884', 'mqtt://[::1]:1884'],
    ['FE80::1%Eth0', 'mqtt://[fe80::1%Eth0]:1883'],
    ['TCP://host/', 'mqtt://host:1883', { port: 1 }],
    ['ssl:// host', 'mqtts://host:8883'],
    ['tls://[::1]', 'mqtts://[::1]:8883'],
    ['ws://host', 'ws://host:80/'],
    ['WSS://me:p@ss/w@Host/Mqtt?token=1', 'wss://host:443/Mqtt'],
    ['ws://host:9001/a@b', 'ws://host:9001/a@b'],
  ]) {
    it(`reads "${typed}" as ${expected}`, () =>
      assert.equal(formatAddress(parseAddress(typed, fields)), expected))
  }

  it('reaches a bare fallback host as securely as the main one', () => {
    const settings = parseConnectionSettings({ broker: 'mqtts://a:1', fallbackUrls: 'b, c:2\r\nmqtt://d' })
    assert.deepEqual(addressesOf(settings).map(formatAddress), [
      'mqtts://a:1',
      'mqtts://b:1',
      'mqtts://c:2',
      'mqtts://d:8883',
    ])
  })

  for (const [fields, expected] of [
    [{ broker: 'mqtt://a:8883', usetls: true }, ['mqtts://a:8883']],
    [{ url: 'TCP://a', usetls: 'true' }, ['mqtts://a:8883']],
    [{ broker: 'ws://a/m', usetls: true, fallbackUrls: 'ws://b:1' }, ['wss://a:443/m', 'wss://b:1/']],
    [{ broker: 'a', pskIdentity: 'me', pskKey: '00' }, ['mqtts://a:8883']],
    [{ broker: 'a:1', fallbackUrls: 'wss://b' }, ['mqtts://a:1', 'wss://b:443/']],
  ]) {
    it(`uses TLS everywhere for ${JSON.stringify(fields)}`, () =>
      assert.deepEqual(addressesOf(parseConnectionSettings(fields)).map(formatAddress), expected))
  }

  it('takes a pasted login out, and never repeats it in an error', () => {
    assert.deepEqual(splitLogin('mqtt://me%40home:50%:x@host'), {
      address: 'mqtt://host',
      user: 'me@home',
      password: '50%:x',
    })
    for (const typed of [
      'http://me:secret@host',
      'me:secret@host:70000',
      'me:secret@ho st',
      'mqtt://me:secret@',
      'me:secret@host:x',
    ]) {
      assert.throws(
        () => parseAddress(typed),
        ({ message }) => /^The address/.test(message) && !message.includes('secret'),
      )
    }
  })
})

describe('connecting', () => {
  it('tries MQTT 5, 3.1.1 and 3.1 in turn, whether the broker refuses or hangs up', async () => {
    const broker = await startScriptedBroker({
      connect({ protocolVersion }, send, socket) {
        if (protocolVersion === 5) socket.destroy()
        else send({ cmd: 'connack', returnCode: protocolVersion === 4 ? 1 : 0 })
      },
    })
    await openConnection(broker.port)
    assert.deepEqual(
      broker.got('connect').map(({ protocolVersion }) => protocolVersion),
      [5, 4, 3],
    )
  })

  it('sends a CONNECT that mqtt-packet reads as it was meant', async () => {
    for (const protocolVersion of [3, 4, 5]) {
      const broker = await startScriptedBroker()
      const will = { willTopic: 'é', willPayload: 'ü', willQos: 2, willRetain: true, willMsg: { delay: 5 } }
      const session = { clientid: 'id', cleansession: false, sessionExpiry: 9, keepalive: 300 }
      await openConnection(broker.port, {
        protocolVersion,
        password: 'ß',
        userProps: { a: 'b' },
        ...will,
        ...session,
      })
      const [sent] = broker.got('connect')
      const { topic, payload, qos, retain } = sent.will
      assert.deepEqual(
        [
          sent.clientId,
          sent.clean,
          sent.keepalive,
          sent.username,
          `${sent.password}`,
          topic,
          `${payload}`,
          qos,
          retain,
        ],
        ['id', false, 300, '', 'ß', 'é', 'ü', 2, true],
      )
      assert.equal(
        JSON.stringify([sent.properties, sent.will.properties]),
        protocolVersion === 5
          ? '[{"sessionExpiryInterval":9,"userProperties":{"a":"b"}},{"willDelayInterval":5}]'
          : '[null,null]',
      )
    }
  })

  it('says whether the broker took the bridge bit', async () => {
    for (const takesIt of [true, false]) {
      const broker = await startScriptedBroker({
        connect: ({ bridgeMode }, send) =>
          send({ cmd: 'connack', returnCode: bridgeMode && !takesIt ? 1 : 0 }),
      })
      const { state } = await openConnection(
        broker.port,
        { protocolVersion: 4 },
        { options: { bridgeMode: true } },
      )
      assert.deepEqual(
        [state.handshake.bridgeMode, Boolean(broker.got('connect').at(-1).bridgeMode)],
        [takesIt, takesIt],
      )
    }
  })

  it('does not subscribe a bridge again to what its session holds, if it wants retained values only once', async () => {
    const broker = await startScriptedBroker({
      connect: (_, send) => send({ cmd: 'connack', returnCode: 0, sessionPresent: broker.accepted > 1 }),
    })
    const surroundings = {
      options: { bridgeMode: true },
      sessionFile: path.join(tempFolder(), 'session.json'),
    }
    for (const [qos, subscribes] of [
      [1, 1],
      [1, 1],
      [1, 1],
      [2, 2],
    ]) {
      const connection = newConnection(
        broker.port,
        { protocolVersion: 4, clientid: 'b', cleansession: false },
        surroundings,
      )
      const { subscription } = collect(connection, 'a/#', { qos, rh: 1 })
      await connected(connection)
      assert.deepEqual([subscription.outcome.qos, broker.got('subscribe').length], [qos, subscribes])
      await connection.close()
    }
  })

  it('leaves a broker that its owner turns down, before it has sent anything', async () => {
    const broker = await startScriptedBroker()
    const connection = newConnection(
      broker.port,
      { birthTopic: 'up', reconnectMin: 60 },
      { vet: () => assert.fail('Not this one.') },
    )
    await assertFails(connection, /Not this one/)
    assert.deepEqual(
      broker.packets.map(({ cmd }) => cmd),
      ['connect', 'disconnect'],
    )
  })

  it('moves to a fallback address, and takes unacknowledged messages along', async () => {
    const dying = await startScriptedBroker({
      connect: (_, send, socket) =>
        dying.accepted > 1 ? socket.destroy() : send({ cmd: 'connack', reasonCode: 0 }),
      publish: (_packet, _send, socket) => socket.destroy(),
    })
    const { port } = await startStockAedes()
    const connection = await openConnection(dying.port, {
      fallbackUrls: `127.0.0.1:${await freePort()}, mqtt://127.0.0.1:${port}`,
    })
    await connection.publish(message('t', ''))
    assert.equal(connection.address, `mqtt://127.0.0.1:${port}`)
  })

  it('waits longer and longer, within its bounds and never twice alike', () => {
    for (const [failures, shortest, longest] of [
      [0, 1000, 1300],
      [3, 5600, 10_400],
      [2000, 42_000, 60_000],
    ]) {
      const waits = Array.from({ length: 20 }, () => backoffMs({ minMs: 1000, maxMs: 60_000 }, failures))
      assert.ok(
        waits.every((wait) => wait >= shortest && wait <= longest) && new Set(waits).size > 1,
        String(waits),
      )
    }
  })

  it('keeps trying after a refused login, unless its attempts are capped', async () => {
    const refuseThrice = async () => {
      const broker = await startScriptedBroker({
        connect: (_, send) => send({ cmd: 'connack', reasonCode: broker.accepted <= 3 ? 0x86 : 0 }),
      })
      return broker
    }
    assert.match((await openConnection((await refuseThrice()).port)).lastError.message, /Wrong password/)
    const broker = await refuseThrice()
    const capped = newConnection(broker.port, { maxReconnectAttempts: 2 })
    capped.start()
    await until(() => capped.state.name === 'disconnected')
    assert.deepEqual([broker.accepted, capped.state.cause], [2, capped.lastError])
  })

  it('sends its birth message on each connect, its close message on leaving, and its will otherwise', async () => {
    const { port } = await startStockAedes()
    const relay = await startRelay(port)
    const device = await connectDevice(port)
    await device.subscribeAsync('life')
    const fields = Object.fromEntries(
      ['birth', 'close', 'will'].flatMap((kind) => [
        [`${kind}Topic`, 'life'],
        [`${kind}Payload`, kind],
      ]),
    )
    const connection = await openConnection(relay.port, { ...fields, reconnectMin: 0.3 })
    await device.receive(1)
    relay.cut()
    await device.receive(3)
    await connection.close()
    await device.receive(4)
    await device.publishAsync('life', 'end')
    assert.deepEqual(
      (await device.receive(5)).map(({ text }) => text),
      ['birth', 'will', 'birth', 'close', 'end'],
    )
  })

  it('names an unknown host, a closed port, a silent server and one that is no broker', async () => {
    await assertFails(newConnection(await freePort()), /Nothing listens on 127.0.0.1/)
    await assertFails(
      newConnection((await serve(net.createServer())).port, { connectTimeout: 0.1 }),
      /No answer from/,
    )
    await assertFails(newConnection((await serve(http.createServer())).port), /does not answer in MQTT/)
    await assertFails(
      newConnection((await serve(http.createServer())).port, { usetls: true }),
      /does not speak TLS/,
    )
    replaceForTest(dns, 'lookup', (hostname, _options, answer) =>
      setImmediate(answer, Object.assign(new Error('no'), { code: 'ENOTFOUND', hostname })),
    )
    await assertFails(newConnection(1, { broker: 'broker.invalid' }), /Unknown host broker.invalid/)
  })

  it('notices a broker that has stopped answering', async () => {
    await assertFails(
      newConnection((await startScriptedBroker({ pingreq: () => undefined })).port, { keepalive: 1 }),
      /stopped answering/,
    )
  })

  it('connects from the local address that it is given', async function () {
    if (process.platform !== 'linux') this.skip()
    const broker = await startScriptedBroker()
    await openConnection(broker.port, { localAddress: '127.0.0.2' })
    assert.equal([...broker.sockets][0].remoteAddress, '127.0.0.2')
  })

  describe('to Mosquitto', () => {
    before(function () {
      needProgram(this, 'mosquitto')
    })

    it('logs in, also with a login inside the address, and names a wrong password', async () => {
      const { port } = await startPlainMosquitto({ users: { me: 'p@ss' } })
      await assertCarries(newConnection('', { broker: `mqtt://me:p%40ss@127.0.0.1:${port}` }))
      for (const protocolVersion of [3, 4, 5]) {
        await assertFails(
          newConnection(port, { protocolVersion, user: 'me', password: 'no' }),
          /wrong password/i,
        )
      }
    })

    it('names another client that uses its id', async () => {
      const { port } = await startPlainMosquitto()
      const twins = [4, 5].map((protocolVersion) =>
        newConnection(port, { protocolVersion, clientid: 'twin' }),
      )
      for (const twin of twins) twin.start()
      await until(() =>
        twins.every(({ lastError }) => /Another client.*this id.*"twin"/.test(lastError?.message)),
      )
    })

    it('uses a pre-shared key', async () => {
      const { keys } = saveFiles({ keys: 'sensor:00112233445566778899aabbccddeeff\n' })
      const { port } = await startPlainMosquitto({ config: ['psk_hint test', `psk_file ${keys}`] })
      const withKey = (pskKey) => newConnection(port, { usetls: true, pskIdentity: 'sensor', pskKey })
      await assertCarries(withKey('00112233445566778899AABBCCDDEEFF'))
      await assertFails(withKey('00112233'), /pre-shared key/)
    })
  })

  describe('over TLS', () => {
    async function startTlsBroker(options, certificateOptions) {
      const authority = await createAuthority()
      const { cert, key } = await authority.issue('localhost', certificateOptions)
      const { aedes } = await startStockAedes()
      const server = tls.createServer({ cert, key, ca: authority.cert, ...options }, (socket) =>
        aedes.handle(socket),
      )
      const { port } = await serve(server)
      const using = (material) =>
        newConnection(
          port,
          { usetls: true },
          { options: { tls: { rejectUnauthorized: true, ca: authority.cert, ...material } } },
        )
      return { authority, server, port, using }
    }

    it('verifies the server unless told not to, also when it has a pre-shared key', async () => {
      const { port, using } = await startTlsBroker()
      await assertFails(newConnection(port, { usetls: true }), /^Untrusted certificate/)
      await assertFails(
        newConnection(port, { usetls: true, pskIdentity: 'a', pskKey: '00' }),
        /^Untrusted certificate/,
      )
      await assertFails(using({ servername: 'other.invalid' }), /^Untrusted certificate: it is not for/)
      await assertFails((await startTlsBroker({}, { days: -1 })).using(), /out of date/)
      await assertCarries(using())
      await assertCarries(newConnection(port, { usetls: true, verifyservercert: false }))
    })

    it('sends no password in the clear to a plain URL, if TLS is ticked', async () => {
      const chunks = []
      const { port } = await serve(
        net.createServer((socket) => socket.on('data', (chunk) => chunks.push(chunk) && socket.destroy())),
      )
      for (const scheme of ['mqtt', 'ws']) {
        const fields = { broker: `${scheme}://127.0.0.1:${port}`, usetls: true, password: 'secret' }
        await assertFails(newConnection('', fields), /handshake/)
      }
      const TLS_HANDSHAKE = 0x16
      assert.deepEqual(new Set(chunks.map((chunk) => chunk[0])), new Set([TLS_HANDSHAKE]))
    })

    it('shows a client certificate with a locked key, a server name and ALPN', async () => {
      const { authority, server, using } = await startTlsBroker({
        requestCert: true,
        ALPNProtocols: ['mqtt'],
      })
      const { cert, privateKey } = await authority.issue('client')
      const key = privateKey.export({
        type: 'pkcs8',
        format: 'pem',
        cipher: 'aes-128-cbc',
        passphrase: 'open',
      })
      await assertFails(using(), /client certificate/)
      await assertFails(using({ cert, key, passphrase: 'wrong' }), /Wrong passphrase/)
      const seen = once(server, 'secureConnection').then(([socket]) => [
        socket.servername,
        socket.alpnProtocol,
      ])
      await assertCarries(
        using({ cert, key, passphrase: 'open', servername: 'localhost', ALPNProtocols: ['mqtt'] }),
      )
      assert.deepEqual(await seen, ['localhost', 'mqtt'])
    })
  })

  describe('over a WebSocket', () => {
    async function startWebSocketBroker(server = http.createServer()) {
      const { aedes } = await startStockAedes()
      new WebSocketServer({ server, path: '/mqtt' }).on('connection', (socket) =>
        aedes.handle(createWebSocketStream(socket)),
      )
      return serve(server)
    }

    it('carries messages, reconnects, and names a wrong path', async () => {
      const broker = await startWebSocketBroker()
      const connection = await openConnection('', { broker: `ws://127.0.0.1:${broker.port}/mqtt` })
      broker.cut()
      await until(() => connection.traffic.connects === 2)
      await assertCarries(connection)
      await assertFails(
        newConnection('', { broker: `ws://127.0.0.1:${broker.port}/other` }),
        /status 400. Check the path/,
      )
    })

    it('goes through an HTTP proxy with a login, with TLS inside', async () => {
      const authority = await createAuthority()
      const { cert, key } = await authority.issue()
      const { port } = await startWebSocketBroker(https.createServer({ cert, key }))
      const proxy = await serve(
        http.createServer().on('connect', ({ url, headers }, client) => {
          const isAllowed =
            url === `127.0.0.1:${port}` && headers['proxy-authorization'] === `Basic ${btoa('me:p@%ss')}`
          if (!isAllowed) return client.end('HTTP/1.1 407 No\r\n\r\n')
          client.write('HTTP/1.1 200 OK\r\n\r\n')
          client.pipe(net.connect(port, '127.0.0.1').on('error', () => client.destroy())).pipe(client)
        }),
      )
      const via = (proxyPassword) =>
        newConnection(
          '',
          { broker: `wss://127.0.0.1:${port}/mqtt`, proxyUrl: `me@127.0.0.1:${proxy.port}`, proxyPassword },
          { options: { tls: { rejectUnauthorized: true, ca: authority.cert } } },
        )
      await assertCarries(via('p@%ss'))
      await assertFails(via('wrong'), /proxy.*407/)
    })

    it('takes the proxy from the environment, unless no_proxy exempts the host', () => {
      replaceForTest(process.env, 'wss_proxy', '127.0.0.1:3128')
      replaceForTest(process.env, 'no_proxy', 'a.invalid, .b.invalid:443')
      const proxies = ['a.invalid', 'x.b.invalid', 'xa.invalid'].map((host) =>
        proxyFromEnvironment(parseAddress(`wss://${host}`)),
      )
      assert.deepEqual(proxies, [undefined, undefined, 'http://127.0.0.1:3128/'])
    })
  })
})
