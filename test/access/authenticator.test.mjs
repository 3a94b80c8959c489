import assert from 'node:assert/strict'
import { Authenticator, lapsedLogins } from '#lib/access/authenticator'
import { hashPassword } from '#lib/access/passwords'

const internal = { username: 'internal', password: 'random' }
const policyOf = (...accounts) => ({ allowAnonymous: true, anonymousRules: [], accounts, internal })
const account = async (username, password) => ({
  username,
  passwordHash: await hashPassword(password),
  rules: [],
})
const logIn = async (gate, username, password, address = '127.0.0.1') =>
  (await gate.login({ username, password: Buffer.from(password), address })).admitted

describe('The authenticator', () => {
  for (const [whose, ...login] of [
    ['another user', 'pump', 'two'],
    ['the same user at another address', 'admin', 'one', '127.0.0.2'],
  ]) {
    it(`serves ${whose} ahead of a storm of guesses that came first`, async () => {
      const gate = new Authenticator(policyOf(await account('admin', 'one'), await account('pump', 'two')))
      let refused = 0
      const guess = (_, n) => logIn(gate, 'admin', `guess ${n}`).then(() => refused++)
      const storm = Array.from({ length: 600 }, guess)
      assert.equal(await logIn(gate, ...login), true)
      assert.ok(refused < 300, `${refused} guesses were served first`)
      await Promise.all(storm)
    })
  }

  it('still refuses a wrong password once it has seen the right one', async () => {
    const gate = new Authenticator(policyOf(await account('pump', 'right')))
    const verdicts = []
    for (const password of ['right', 'wrong', '', 'right']) verdicts.push(await logIn(gate, 'pump', password))
    assert.deepEqual(verdicts, [true, false, false, true])
  })

  it('refuses a password that is changed while it is being checked', async () => {
    const next = policyOf(await account('pump', 'new'))
    const gate = new Authenticator(policyOf(await account('pump', 'old')))
    const pending = logIn(gate, 'pump', 'old')
    gate.replacePolicy(next)
    assert.equal(await pending, false)
  })

  it("does not take a certificate for the package's own login", async () => {
    const proven = { method: 'certificate', username: internal.username }
    assert.equal((await new Authenticator(policyOf()).login({ address: '', proven })).admitted, false)
  })

  it('ends only the logins whose own proof has changed', () => {
    const pump = { username: 'pump', passwordHash: 'a', psk: 'aa', rules: [] }
    const lapsed = (...after) =>
      ['password', 'psk', 'certificate'].filter((method) =>
        lapsedLogins(policyOf(pump), policyOf(...after))({ method, username: 'pump' }),
      )
    assert.deepEqual(lapsed({ ...pump, rules: [{ access: 'read', filter: '#' }] }), [])
    assert.deepEqual(lapsed({ ...pump, passwordHash: 'b' }), ['password'])
    assert.deepEqual(lapsed({ ...pump, psk: undefined }), ['psk'])
    assert.deepEqual(lapsed(), ['password', 'psk', 'certificate'])
  })

  it('ends the login of a removed user, even if the engine has mistaken its method', () => {
    const hasLapsed = lapsedLogins(policyOf({ username: 'pump', rules: [] }), policyOf())
    assert.equal(hasLapsed({ method: 'password', username: 'pump' }), true)
  })
})
