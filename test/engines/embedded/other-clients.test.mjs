import mqtt from 'mqtt'
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import path from 'node:path'
import { promisify } from 'node:util'
import { freePort } from '#scripts/harness/ports'
import { afterTest } from '#test/cleanup'
import { startEngine } from '#test/embedded'
import { needPackage, needProgram } from '#test/programs'

const run = promisify(execFile)

const PAHO = `
import sys, json
import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

def connected(client, *_):
    for topic, qos, identifier in [('a/b', 2, 1), ('a/#', 0, 200)]:
        wanted = Properties(PacketTypes.SUBSCRIBE)
        wanted.SubscriptionIdentifier = identifier
        client.subscribe(topic, qos, properties=wanted)
    sent = Properties(PacketTypes.PUBLISH)
    sent.UserProperty = [('z', '1'), ('a', '2'), ('z', '3')]
    client.publish('a/b', 'x', 2, properties=sent)

def received(client, _, message):
    print(json.dumps([message.qos, sorted(message.properties.SubscriptionIdentifier), message.properties.UserProperty]))
    client.disconnect()

client = mqtt.Client(protocol=mqtt.MQTTv5)
client.on_connect, client.on_message = connected, received
client.connect('127.0.0.1', int(sys.argv[1]))
client.loop_forever()
`

describe('The embedded engine speaks MQTT 5', () => {
  it('with mosquitto_pub and mosquitto_sub', async function () {
    const { port } = await startEngine()
    const common = ['-h', '127.0.0.1', '-p', String(port), '-V', '5', '-t', 't', '-q', '2']
    const properties = ['user-property k v', 'content-type a/b', 'response-topic r'].flatMap((each) =>
      `-D publish ${each}`.split(' '),
    )
    await run(needProgram(this, 'mosquitto_pub'), [...common, '-r', '-m', 'x', ...properties])
    const identifier = '-D subscribe subscription-identifier 5'.split(' ')
    const { stdout } = await run(needProgram(this, 'mosquitto_sub'), [
      ...common,
      '-C',
      '1',
      '-F',
      '%p %q %r %P %C %R %S',
      ...identifier,
    ])
    assert.equal(stdout, 'x 2 1 k:v a/b r 5\n')
  })

  it('with Paho for Python', async function () {
    const { port } = await startEngine()
    const PYTHONPATH = path.join(needPackage(this, 'python3-paho-mqtt'), 'usr/lib/python3/dist-packages')
    const { stdout } = await run(needProgram(this, 'python3'), ['-B', '-c', PAHO, String(port)], {
      env: { ...process.env, PYTHONPATH },
    })
    assert.deepEqual(JSON.parse(stdout), [
      2,
      [1, 200],
      [
        ['z', '1'],
        ['a', '2'],
        ['z', '3'],
      ],
    ])
  })

  it('with MQTT.js over a WebSocket, with aliases both ways', async () => {
    const wsPort = await freePort()
    await startEngine({ wsPort })
    const options = { protocolVersion: 5, autoAssignTopicAlias: true, properties: { topicAliasMaximum: 5 } }
    const client = await mqtt.connectAsync(`ws://127.0.0.1:${wsPort}`, options)
    afterTest(() => client.endAsync(true))
    await client.subscribeAsync('t', { qos: 1 })
    for (const payload of ['small', 'large'.repeat(100_000)]) {
      const [[topic, got]] = await Promise.all([
        once(client, 'message'),
        client.publishAsync('t', payload, { qos: 1 }),
      ])
      assert.deepEqual([topic, String(got) === payload], ['t', true])
    }
  })
})
