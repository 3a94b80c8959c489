import fc from 'fast-check'
import assert from 'node:assert/strict'
import { TopicTree } from '#lib/mqtt/topic-tree'
import { matches } from '#lib/mqtt/filters'

const levels = (...names) =>
  fc.array(fc.constantFrom('a', 'b', '', '$x', ...names), { minLength: 1, maxLength: 3 })
const topic = levels().map((names) => names.join('/'))
const filter = fc.oneof(
  fc.constant('#'),
  fc.tuple(levels('+', '+'), fc.constantFrom('', '/#')).map(([names, end]) => names.join('/') + end),
)

function treeOf(added, removed) {
  const tree = new TopicTree()
  for (const path of added) tree.set(path, path)
  for (const path of removed) tree.delete(path)
  return { tree, kept: [...new Set(added)].filter((path) => !removed.includes(path)).sort() }
}

describe('The topic tree', () => {
  const check = (stored, asked, compare) =>
    fc.assert(fc.property(fc.array(stored, { size: 'medium' }), fc.array(stored), asked, compare), {
      seed: 3,
      numRuns: 500,
    })

  it('finds the topics that a filter matches', () => {
    check(topic, filter, (added, removed, asked) => {
      const { tree, kept } = treeOf(added, removed)
      assert.deepEqual(
        tree.matchedBy(asked).sort(),
        kept.filter((name) => matches(asked, name)),
      )
    })
  })

  it('finds the filters that match a topic', () => {
    check(filter, topic, (added, removed, asked) => {
      const { tree, kept } = treeOf(added, removed)
      assert.deepEqual(
        tree.matching(asked).sort(),
        kept.filter((name) => matches(name, asked)),
      )
    })
  })
})
