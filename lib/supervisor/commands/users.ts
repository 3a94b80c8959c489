import * as v from 'valibot'
import type { Rule } from '../../access/policy'
import { withoutUser, withUser, type UserList, type UserChange } from '../../access/user-list'
import { passwordFault, pskFault, readRules, usernameFault } from '../../access/validation'
import { flag, parseFields } from '../../settings/fields'
import type { Supervisor } from '../supervisor'
import type { Command, CommandArguments } from './command'

const loginArguments = v.object({ noPassword: flag(false) })

/** Elsewhere an unknown argument is ignored. Here a misspelt one would leave an old password or rule in force. */
export function refuseUnknownArguments(args: CommandArguments, known: string[]): void {
  const unknown = Object.keys(args).find((name) => name !== 'topic' && !known.includes(name))
  if (unknown !== undefined) {
    throw new Error(`There is no argument "${unknown}". The arguments are: ${known.join(', ')}.`)
  }
}

/** Unlike the fields of settings, it never quotes a wrong value, which may be a secret. */
function readText(name: string, input: unknown, faultOf: (text: string) => string | undefined): string {
  const isText = typeof input === 'string' || typeof input === 'number'
  const text = isText ? String(input) : ''
  const clean = name === 'password' ? text : text.trim()
  const fault = isText ? faultOf(clean) : input === undefined ? 'is missing' : 'must be text'
  if (fault) throw new Error(`The argument "${name}" ${fault}.`)
  return clean
}

function readPassword(args: CommandArguments): UserChange['password'] {
  const { noPassword } = parseFields(loginArguments, args, 'argument')
  if (args.password === undefined) return noPassword ? null : undefined
  if (noPassword) throw new Error('Give either "password" or "noPassword", not both.')
  return readText('password', args.password, passwordFault)
}

function readUserChange(args: CommandArguments): UserChange {
  refuseUnknownArguments(args, ['username', 'password', 'rules', 'psk', 'noPassword'])
  const { psk, rules } = args
  return {
    username: readText('username', args.username, usernameFault),
    password: readPassword(args),
    psk: psk === undefined || psk === null ? psk : readText('psk', psk, pskFault).toLowerCase(),
    rules: rules === undefined ? undefined : readRules(rules, 'user'),
  }
}

function refuseNodeLogin(broker: Supervisor, username: string): void {
  if (username === broker.validSettings?.username) {
    throw new Error(`"${username}" is the node's own login. Change it in the node's settings.`)
  }
}

// Replies are copies, because a flow may change them.
function usersOf({ accounts }: UserList): { username: string; rules: Rule[] }[] {
  return accounts.map(({ username, rules }) => ({ username, rules: structuredClone(rules) }))
}

function anonymousRulesOf({ anonymousRules }: UserList): Rule[] {
  return structuredClone(anonymousRules)
}

export const userCommands: Record<string, Command> = {
  users: {
    replyTopic: 'users',
    timing: 'query',
    run: async ({ security }) => usersOf(await security.users.read()),
  },
  'set-user': {
    replyTopic: 'users',
    async run(broker, args) {
      const change = readUserChange(args)
      refuseNodeLogin(broker, change.username)
      return usersOf(await broker.security.users.change((userList) => withUser(userList, change)))
    },
  },
  'remove-user': {
    replyTopic: 'users',
    async run(broker, args) {
      refuseUnknownArguments(args, ['username'])
      const username = readText('username', args.username, usernameFault)
      const remove = (userList: UserList): UserList => {
        if (!userList.accounts.some((account) => account.username === username))
          refuseNodeLogin(broker, username)
        return withoutUser(userList, username)
      }
      return usersOf(await broker.security.users.change(remove))
    },
  },
  'anonymous-rules': {
    replyTopic: 'anonymous-rules',
    timing: 'query',
    async run({ security }, args) {
      if ('rules' in args) throw new Error('This command only reads. Use set-anonymous-rules to change them.')
      return anonymousRulesOf(await security.users.read())
    },
  },
  'set-anonymous-rules': {
    replyTopic: 'anonymous-rules',
    async run({ security }, args) {
      refuseUnknownArguments(args, ['rules'])
      const anonymousRules = readRules(args.rules, 'anonymous')
      return anonymousRulesOf(await security.users.change((userList) => ({ ...userList, anonymousRules })))
    },
  },
}
