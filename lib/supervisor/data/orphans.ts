// A broker's files go by its node's id, and importing a flow again gives the node a new one.
import { readdir, stat } from 'node:fs/promises'
import path from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { USERS_FILE } from '../../access/users-file'
import { DATABASE_NAMES } from '../../engines/last-engine'
import { dataFolder, nodeIdOf, stateFolder } from '../../storage/folders'
import type { Brokers } from '../brokers'
import { dataFolderOf } from '../process/launch'
import type { Supervisor } from '../supervisor'
import { takeOver, type Replaced } from './backups'
import { readNodeRecord, UNKNOWN_NODE, writeNodeRecord, type NodeRecord } from './node-record'

const CONTENTS = ['users', 'certificates', 'data'] as const
const WORDS = { users: 'users and rules', certificates: 'CA', data: 'retained values and sessions' }

/** What a broker node that is no longer in the flows has left behind. */
export interface Orphan extends NodeRecord {
  id: string
  holds: (typeof CONTENTS)[number][]
  changedAt: number
}

async function lastChange(folder: string, names: string[]): Promise<number> {
  const times = names.map((name) =>
    stat(path.join(folder, name)).then(
      ({ mtimeMs }) => mtimeMs,
      () => 0,
    ),
  )
  return Math.round(Math.max(...(await Promise.all(times))))
}

function warningOf(orphans: Orphan[]): string | undefined {
  if (orphans.length === 0) return undefined
  const nodes = orphans.map(({ id, name }) => (name === '' ? id : `"${name}" (${id})`)).join(', ')
  const held = CONTENTS.filter((content) => orphans.some(({ holds }) => holds.includes(content)))
  const rules = held.includes('users')
    ? ' Until then, its rules for anonymous clients do not apply either.'
    : ''
  return (
    `A broker node that is no longer in the flows, ${nodes}, has left orphaned data: its ` +
    `${held.map((content) => WORDS[content]).join(', its ')}. Importing a flow again gives its nodes new ids. ` +
    `Take the data over, or ignore it, on the Storage tab of this node.${rules}`
  )
}

export class Orphans {
  constructor(
    private readonly userDir: string,
    private readonly brokers: Brokers,
    /** Also true of a node that is disabled. */
    private readonly isInFlows: (id: string) => boolean,
  ) {}

  /** The latest first. */
  async list(): Promise<Orphan[]> {
    const parents = [stateFolder(this.userDir, 'id'), dataFolder(this.userDir, 'id', '')].map((each) =>
      path.dirname(each),
    )
    const names = await Promise.all(parents.map((parent) => readdir(parent).catch(() => [])))
    const ids = [...new Set(names.flat().map(nodeIdOf))]
    const gone = ids.filter((id) => !this.brokers.isDeployed(id) && !this.isInFlows(id))
    const orphans = await Promise.all(gone.map((id) => this.inspect(id)))
    return orphans
      .filter(({ holds }) => holds.length > 0)
      .sort((one, other) => other.changedAt - one.changedAt)
  }

  /** After a deploy: records each broker node, and warns those that may be the successor of one that has gone. */
  async review(): Promise<void> {
    await Promise.all(
      this.brokers
        .deployed()
        .map(({ supervisor, name }) => supervisor.inTurn(() => this.reviewOne(supervisor, name))),
    )
  }

  /** The orphan's own files stay, as it may belong to another project in the same user folder. */
  async takeOver(broker: Supervisor, id: string): Promise<Replaced> {
    const replaced = await broker.inTurn(async () => {
      const { holds, persistenceLocation, bridges } = await this.find(id)
      const data = holds.includes('data') ? dataFolder(this.userDir, id, persistenceLocation) : undefined
      return takeOver(broker, { state: stateFolder(this.userDir, id), data, bridges })
    })
    await this.settle(id)
    return replaced
  }

  /** Ends the warnings about it. */
  async settle(id: string): Promise<void> {
    await this.find(id)
    const record = (await readNodeRecord(this.userDir, id)) ?? UNKNOWN_NODE
    await writeNodeRecord(this.userDir, id, { ...record, settled: true })
    await this.review()
  }

  private async find(id: string): Promise<Orphan> {
    const orphan = (await this.list()).find((each) => each.id === id)
    if (!orphan) throw new Error(`No broker node with the id "${id}" has left data behind.`)
    return orphan
  }

  private async inspect(id: string): Promise<Orphan> {
    const record = (await readNodeRecord(this.userDir, id)) ?? UNKNOWN_NODE
    const [state, data] = [
      stateFolder(this.userDir, id),
      dataFolder(this.userDir, id, record.persistenceLocation),
    ]
    const isDataInUse = this.brokers
      .deployed()
      .some(
        ({ supervisor }) =>
          supervisor.validSettings && dataFolderOf(supervisor, supervisor.validSettings) === data,
      )
    const changed = {
      users: await lastChange(state, [USERS_FILE, `${USERS_FILE}.last-good`]),
      certificates: await lastChange(state, ['certificates']),
      data: isDataInUse ? 0 : await lastChange(data, Object.values(DATABASE_NAMES)),
    }
    const holds = CONTENTS.filter((content) => changed[content] > 0)
    return { ...record, id, holds, changedAt: Math.max(...Object.values(changed)) }
  }

  private async reviewOne(broker: Supervisor, name: string): Promise<void> {
    const { id, validSettings: settings } = broker
    if (!settings || !this.brokers.isDeployed(id)) return
    const { port, persistenceLocation, configPath } = settings
    const saved = await readNodeRecord(this.userDir, id)
    // A new node comes after every orphan, also by a clock that is in the past.
    const firstDeployedAt =
      saved?.firstDeployedAt ??
      Math.max(Date.now(), ...(await this.list()).map((each) => each.firstDeployedAt + 1))
    const record = {
      name,
      port,
      persistenceLocation,
      bridges: broker.bridges.fingerprints,
      firstDeployedAt,
      settled: false,
    }
    // A folder that cannot be written to is reported when the broker starts.
    if (!isDeepStrictEqual(saved, record))
      await writeNodeRecord(this.userDir, id, record).catch(() => undefined)
    // A broker that was there before the orphan, on a port of its own, has not taken its place.
    const mayBePredecessor = (orphan: Orphan): boolean =>
      !orphan.settled && (orphan.port === port || orphan.firstDeployedAt < firstDeployedAt)
    broker.warnOfOrphans(
      configPath === '' ? warningOf((await this.list()).filter(mayBePredecessor)) : undefined,
    )
  }
}
