import fc from 'fast-check'
import assert from 'node:assert/strict'
import { matches, matchWildcards } from '#lib/mqtt/filters'
import { filterFault, topicFault } from '#lib/mqtt/topics'

describe('Topics and filters', () => {
  const cases = [
    ['plant/#', 'plant/line/speed', ['line/speed']],
    ['plant/#', 'plant', ['']],
    ['plant/+/speed', 'plant//speed', ['']],
    ['+/+', '/a', ['', 'a']],
    ['+/b/#', 'a/b/c/d', ['a', 'c/d']],
    ['$SYS/#', '$SYS/uptime', ['uptime']],
    ['a', 'a', []],
    ['a', 'A', undefined],
    ['a/+', 'a', undefined],
    ['+', '/a', undefined],
    ['a', 'a/', undefined],
    ['#', '$SYS/uptime', undefined],
    ['+/uptime', '$SYS/uptime', undefined],
  ]
  for (const [filter, topic, wildcards] of cases) {
    it(`${filter} ${wildcards ? 'matches' : 'does not match'} ${topic}`, () => {
      assert.deepEqual(matchWildcards(filter, topic), wildcards)
      assert.equal(matches(filter, topic), wildcards !== undefined)
    })
  }

  it('a filter with its wildcards filled in is the topic again', () => {
    const level = fc.record({ name: fc.constantFrom('', 'a', 'é', ' '), wild: fc.boolean() })
    const property = fc.property(fc.array(level, { minLength: 1 }), (levels) => {
      const filter = levels.map(({ name, wild }) => (wild ? '+' : name)).join('/')
      const topic = levels.map(({ name }) => name).join('/')
      const wildcards = matchWildcards(filter, topic)
      assert.equal(
        filter.replace(/\+/g, () => wildcards.shift()),
        topic,
      )
    })
    fc.assert(property, { seed: 1 })
  })

  it('says what is wrong with one', () => {
    for (const topic of ['a', '/', ' ', 'Grüße/😀', 'x'.repeat(65_535)])
      assert.equal(topicFault(topic), undefined)
    for (const filter of ['#', '+', '+/+/#', '/#', 'a//+']) assert.equal(filterFault(filter), undefined)
    for (const filter of ['a#', '#/a', '##', 'a+', '+a/b', '++']) assert.match(filterFault(filter), /whole/)
    for (const topic of ['a\0', 'a\n', '\ud800', '\uffff'])
      assert.match(topicFault(topic), /control character/)
    assert.match(topicFault('a/+'), /wildcard/)
    assert.match(topicFault(''), /empty/)
    assert.match(filterFault('é'.repeat(40_000)), /longer than 65535 bytes/)
  })
})
