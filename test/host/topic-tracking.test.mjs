import assert from 'node:assert/strict'
import fc from 'fast-check'
import { TopicIndex } from '#lib/host/topic-index'
import { Tracker } from '#lib/host/tracker'
import { pack } from '#lib/mqtt/packed-message'

const message = (topic, text, more) =>
  pack({ topic, payload: Buffer.from(text), qos: 0, retain: false, ...more })

function tracker(changes, warnings = []) {
  const settings = { trackTopics: true, trackFilter: '#', maxTrackedTopics: 2, maxTrackedBytes: 1024 }
  return new Tracker({ ...settings, ...changes }, (warning) => warnings.push(warning))
}

describe('topic tracking', () => {
  it('holds the latest topics that fit its limits, whatever is published', () => {
    const limits = { maxTopics: 4, maxBytes: 40 }
    const sizeOf = (values) =>
      [...values].reduce((sum, [topic, bytes]) => sum + topic.length + bytes.length, 0)
    const publishes = fc.record({
      topic: fc.constantFrom(...'abcdefg'),
      payload: fc.uint8Array({ maxLength: 45, size: 'max' }).map((bytes) => Buffer.from(bytes)),
      retain: fc.boolean(),
    })
    const property = fc.property(fc.array(publishes, { maxLength: 60, size: 'max' }), (messages) => {
      const index = new TopicIndex(limits, () => undefined)
      const model = new Map()
      for (const { topic, payload, retain } of messages) {
        index.record(pack({ topic, payload, qos: 0, retain }))
        model.delete(topic)
        const fits = topic.length + payload.length <= limits.maxBytes
        if (fits && !(retain && payload.length === 0)) model.set(topic, payload)
        while (model.size > limits.maxTopics || sizeOf(model) > limits.maxBytes)
          model.delete([...model.keys()][0])
      }
      assert.deepEqual(new Map(index.topics('#').map((topic) => [topic, index.get(topic).payload])), model)
    })
    fc.assert(property, { seed: 7 })
  })

  it('keeps a value when the buffer that it came in is reused', () => {
    const tracked = tracker()
    const borrowed = { topic: 'a', payload: Buffer.from('first'), qos: 0, retain: false }
    tracked.record(pack(borrowed))
    borrowed.payload.fill(0)
    assert.equal(String(tracked.get('a').payload), 'first')
  })

  it('counts every eviction and warns once', () => {
    const warnings = []
    const tracked = tracker({}, warnings)
    for (const topic of 'abcde') tracked.record(message(topic, '1'))
    assert.equal(tracked.evicted, 3)
    assert.equal(warnings.length, 1)
    assert.match(warnings[0], /maxTrackedTopics/)
  })

  it('says so too when $ topics outgrow their own room', () => {
    const warnings = []
    const tracked = tracker({}, warnings)
    for (let index = 0; index <= 1_000; index++) tracked.record(message(`$aws/${index}`, '1'))
    assert.match(warnings.join(), /1000 topics.*start with \$/)
  })

  it('lets no $ topic push out a device', () => {
    const tracked = tracker()
    for (const topic of ['a', 'b', '$SYS/1', '$SYS/2', '$SYS/3']) tracked.record(message(topic, '1'))
    assert.deepEqual(tracked.topics('#'), ['a', 'b'])
    assert.equal(tracked.topics('$SYS/#').length, 3)
  })

  it('tracks only what the filter matches, and says so when it is off', () => {
    const tracked = tracker({ trackFilter: 'home/#' })
    for (const topic of ['home/a', 'work/a']) tracked.record(message(topic, '1'))
    assert.deepEqual(tracked.topics('#'), ['home/a'])
    assert.throws(() => tracker({ trackTopics: false }).topics('#'), /"trackTopics"/)
  })
})
