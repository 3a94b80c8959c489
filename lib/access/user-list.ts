// A broker's stored users, and the changes that can be made to them. A change returns a new list.
import { hashPassword, needsMosquitto21, verifyPassword } from './passwords'
import type { Account, Rule } from './policy'
import { FULL_ACCESS } from './rules'

export interface UserList {
  accounts: Account[]
  anonymousRules: Rule[]
}

export const NO_USERS: UserList = { accounts: [], anonymousRules: FULL_ACCESS }

/** What is undefined stays as it is, and what is null is removed. */
export interface UserChange {
  username: string
  password: string | null | undefined
  psk: string | null | undefined
  rules: Rule[] | undefined
}

/** Adds accounts, or replaces those of the same name, and keeps all in the order of their names. */
export function withAccounts(userList: UserList, changed: Account[]): UserList {
  const byName = new Map([...userList.accounts, ...changed].map((account) => [account.username, account]))
  return { ...userList, accounts: [...byName.values()].sort((a, b) => (a.username < b.username ? -1 : 1)) }
}

/**
 * The same password keeps its hash, so that a flow that sets its users at each start drops nobody. An
 * imported hash that not every engine reads is replaced all the same.
 */
async function hashFor(password: string, current: string | undefined): Promise<string> {
  const unchanged =
    current !== undefined && !needsMosquitto21(current) && (await verifyPassword(password, current))
  return unchanged ? current : hashPassword(password)
}

export async function withUser(userList: UserList, change: UserChange): Promise<UserList> {
  const { username, password, psk } = change
  const before = userList.accounts.find((account) => account.username === username)
  if (!before && password === undefined && !psk) {
    throw new Error(`The new user "${username}" needs a "password".`)
  }
  const rules = change.rules ?? before?.rules
  if (!rules) {
    throw new Error(`The new user "${username}" needs "rules": [] grants nothing, and readwrite on # all.`)
  }
  const account: Account = { ...before, username, rules }
  if (password === null) delete account.passwordHash
  else if (password !== undefined) account.passwordHash = await hashFor(password, before?.passwordHash)
  if (psk === null) delete account.psk
  else if (psk !== undefined) account.psk = psk
  return withAccounts(userList, [account])
}

export function withoutUser(userList: UserList, username: string): UserList {
  const accounts = userList.accounts.filter((account) => account.username !== username)
  if (accounts.length === userList.accounts.length) {
    throw new Error(`There is no user "${username}". Letter case counts; the command "users" lists them.`)
  }
  return { ...userList, accounts }
}
