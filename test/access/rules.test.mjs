import fc from 'fast-check'
import assert from 'node:assert/strict'
import { parseAclFile } from '#lib/access/import/acl-file'
import { compileRules, expandRules, FULL_ACCESS } from '#lib/access/rules'
import { readRules } from '#lib/access/validation'
import { matches } from '#lib/mqtt/filters'

describe('Topic rules', () => {
  it('grant exactly what matches a grant and no denial', () => {
    const word = fc.constantFrom('a', 'b', '', '$x', '.', 'a*', '(', '[a]', '\\', 'ü', '^', '|', '\u2028')
    const topic = fc.array(word, { minLength: 1, maxLength: 3 }).map((levels) => levels.join('/'))
    const filter = fc
      .tuple(fc.array(fc.oneof(word, fc.constant('+')), { maxLength: 3 }), fc.boolean())
      .map(([levels, rest]) => [...levels, ...(rest ? ['#'] : [])].join('/'))
      .filter(Boolean)
    const rule = fc.record({ access: fc.constantFrom('read', 'write', 'readwrite', 'deny'), filter })
    const property = fc.property(fc.array(rule, { maxLength: 5 }), topic, (rules, name) => {
      const levels = rules.filter(({ filter }) => matches(filter, name)).map(({ access }) => access)
      const may = (verb) => !levels.includes('deny') && levels.some((level) => level.includes(verb))
      const permissions = compileRules(rules)
      assert.deepEqual([permissions.canRead(name), permissions.canWrite(name)], [may('read'), may('write')])
    })
    fc.assert(property, { seed: 6, numRuns: 10_000 })
  })

  it('let nobody write to $SYS, and full access read it', () => {
    assert.equal(compileRules([{ access: 'readwrite', filter: '$SYS/#' }]).canWrite('$SYS/x'), false)
    assert.equal(compileRules(FULL_ACCESS).canRead('$SYS/broker/uptime'), true)
  })

  it('give full access the other $ branches and the state of bridges, unless that is denied', () => {
    const topics = [
      '$aws/x',
      '$SYS/broker/connection/site/state',
      '$SYS/broker/connection/site',
      '$share/a/b',
    ]
    const writable = (...rules) => topics.filter(compileRules(rules).canWrite)
    assert.deepEqual(writable(...FULL_ACCESS), topics.slice(0, 2))
    assert.deepEqual(writable(...FULL_ACCESS, { access: 'deny', filter: '$aws/#' }), [topics[1]])
    assert.deepEqual(writable(...FULL_ACCESS, { access: 'deny', filter: '#' }), [])
    assert.deepEqual(writable({ access: 'write', filter: '#' }), [topics[1]])
    assert.deepEqual(writable({ access: 'write', filter: 'site/#' }), [])
    const { patterns } = parseAclFile([{ line: 1, content: 'pattern write $SYS/broker/connection/%c/state' }])
    assert.deepEqual(writable(...patterns), [topics[1]])
  })

  it('put the name in place of each %u, as it is written', () => {
    const [{ filter }] = expandRules([{ access: 'read', filter: '%u/in-%u/#' }], '$&%u')
    assert.equal(filter, '$&%u/in-$&%u/#')
  })

  it('are read as people type them', () => {
    assert.deepEqual(readRules([{ access: ' ReadWrite ', filter: ' living room/# \n', note: 1 }], 'user'), [
      { access: 'readwrite', filter: 'living room/#' },
    ])
  })

  for (const [what, rule, fault] of [
    ['an unknown access', { access: 'all', filter: 'a' }, /Rule 2 needs an "access"/],
    ['no filter', { access: 'read' }, /Rule 2 needs a "filter"/],
    ['nothing in them', null, /Rule 2 needs/],
    ['a misplaced wildcard', { access: 'read', filter: 'a/#/b' }, /"a\/#\/b" of rule 2/],
    ['a line break', { access: 'read', filter: 'a\nuser root' }, /control character/],
    ['a client id', { access: 'read', filter: 'a/%c' }, /%c/],
    ['more levels than Mosquitto reads', { access: 'deny', filter: 'a/'.repeat(200) }, /200 levels/],
    ['a shared subscription', { access: 'deny', filter: '$share/group/a' }, /Leave out \$share/],
  ]) {
    it(`are refused with ${what}`, () => {
      assert.throws(() => readRules([{ access: 'read', filter: 'a' }, rule], 'user'), fault)
    })
  }

  it('cannot use %u for anonymous clients', () => {
    assert.throws(() => readRules([{ access: 'read', filter: '%u' }], 'anonymous'), /have no name/)
  })
})
