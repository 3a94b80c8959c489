import assert from 'node:assert/strict'
import { parseBrokerSettings } from '#lib/settings/broker'
import { isOpenToNetwork } from '#lib/settings/listeners'

describe('Broker settings', () => {
  it('default to a persistent embedded broker on this machine only', () => {
    const settings = parseBrokerSettings({ port: undefined, bind: null })
    const expected = {
      engine: 'embedded',
      port: 1883,
      bind: '127.0.0.1',
      allowAnonymous: true,
      persistence: true,
      installScope: 'auto',
      updateCheckEnabled: true,
      updateCheckInterval: 15,
      logToConsole: false,
      logToTerminal: false,
      autoStart: true,
      emitLogs: true,
      emitEvents: true,
      topicPrefix: 'mosquitto',
      tlsPort: null,
      requireClientCert: false,
      maxPacketSize: 33_554_432,
      maxQueuedMessages: 100_000,
      maxQueuedBytes: 67_108_864,
      maxMemoryBytes: null,
      maxDiskBytes: null,
      sessionExpiry: null,
      maxKeepAlive: null,
      refuseDeniedSubscriptions: false,
      maxTrackedTopics: 100_000,
      maxTrackedBytes: 67_108_864,
    }
    assert.deepEqual(settings, { ...settings, ...expected })
  })

  it('read typed text as the clean value', () => {
    assert.deepEqual(
      parseBrokerSettings({
        engine: ' Mosquitto\r\n',
        port: ' 1884 ',
        bind: ' [::1] ',
        persistence: ' False',
        allowAnonymous: '0',
        maxConnections: ' ',
        topicPrefix: ' plant/ ',
        username: ' pump ',
        password: ' spaced ',
      }),
      parseBrokerSettings({
        engine: 'mosquitto',
        port: 1884,
        bind: '::1',
        persistence: false,
        allowAnonymous: false,
        topicPrefix: 'plant',
        username: 'pump',
        password: ' spaced ',
      }),
    )
  })

  const refused = [
    [{ port: 0 }, /"port" must be a port from 1 to 65535, or empty, not 0/],
    [{ port: '1e3' }, /"port"/],
    [{ port: '${UNSET}' }, /"port".*\$\{UNSET\}/],
    [{ port: '' }, /no other listener/],
    [{ wsPort: '1883' }, /"port" and "wsPort" name the same port/],
    [{ engine: 'aedes', autoStart: 'maybe' }, /"engine" must be one of embedded, mosquitto.*"autoStart"/],
    [{ bind: '127.0.0.1\nlistener 9' }, /"bind"/],
    [{ persistenceLocation: '/data\nuser root' }, /"persistenceLocation" must be one line/],
    [{ tlsKey: '-----BEGIN PRIVATE KEY-----\nMIGH' }, /"tlsKey".* not "-----BEGIN PRIVATE KEY-----…"\.$/],
    [{ username: 'pump', password: { text: 'secret' } }, /"password" must be text, not an object\.$/],
    [{ maxMemoryBytes: '64 MB' }, /"maxMemoryBytes" must be a whole number of at least 1024, or empty/],
    [{ sessionExpiry: -1, maxKeepAlive: 65_536 }, /"sessionExpiry".*"maxKeepAlive"/],
    [{ topicPrefix: 'a/#' }, /"topicPrefix"/],
    [{ username: 'pump' }, /"password" is empty/],
    [{ password: 'secret' }, /"username" is empty/],
  ]
  for (const [saved, message] of refused) {
    it(`refuse ${JSON.stringify(saved)}`, () => assert.throws(() => parseBrokerSettings(saved), message))
  }

  it('are open to the network only if a stranger could get in', () => {
    const isOpen = (saved) => isOpenToNetwork(parseBrokerSettings(saved))
    const mutualTls = { bind: '', tlsPort: 8883, requireClientCert: true }
    assert.deepEqual([{ bind: '' }, { bind: '::' }, mutualTls].map(isOpen), [true, true, true])
    const closed = [
      {},
      { bind: 'LocalHost' },
      { bind: '', allowAnonymous: false },
      { ...mutualTls, port: '' },
    ]
    assert.deepEqual(closed.map(isOpen), [false, false, false, false])
  })
})
