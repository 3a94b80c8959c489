import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import {
  existsSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { packageRoot } from '#scripts/harness/debian-packages'
import { freePort, isListening } from '#scripts/harness/ports'
import { providePackages } from '#scripts/harness/provide-packages'
import { until } from '#scripts/harness/until'
import { afterTest } from '#test/cleanup'

const ROOT = packageRoot('rabbitmq-server')
// The one in sbin is a wrapper that becomes the system's rabbitmq user.
const SERVER = path.join(ROOT, 'usr/lib/rabbitmq/bin/rabbitmq-server')
const ERLANG = '/usr/lib/erlang'
const NAMES = ['one', 'two', 'three'].map((name) => `${name}@localhost`)

/** Debian's `erl` script knows only the installed place, so what it would run is linked into `folder` instead. */
function erlangVariables(folder) {
  // Erlang is unpacked with RabbitMQ only if the system has none.
  const ROOTDIR = [path.join(ROOT, ERLANG), ERLANG].find((place) => existsSync(`${place}/bin/erl`))
  const BINDIR = path.dirname(realpathSync(`${ROOTDIR}/bin/epmd`))
  symlinkSync(path.join(BINDIR, 'erlexec'), path.join(folder, 'erl'))
  return { ROOTDIR, BINDIR, EMU: 'beam', PROGNAME: 'erl', PATH: `${folder}:${BINDIR}:${process.env.PATH}` }
}

/** Starts a program in a process group of its own, and returns a function that kills the group. */
function startGroup(program, args, env, onOutput = () => undefined) {
  const child = spawn(program, args, {
    env: { LANG: 'C.UTF-8', ...env },
    detached: true,
  })
  for (const stream of [child.stdout, child.stderr]) stream.on('data', onOutput)
  const exited = once(child, 'exit')
  const kill = async () => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL')
    await exited
  }
  afterTest(kill)
  return kill
}

async function startNode(name, folder, env) {
  const port = await freePort()
  const file = (suffix) => path.join(folder, `${name}.${suffix}`)
  const config = [
    'listeners.tcp = none',
    `mqtt.listeners.tcp.1 = 127.0.0.1:${port}`,
    'distribution.listener.interface = 127.0.0.1',
    'cluster_formation.peer_discovery_backend = classic_config',
    ...NAMES.map((peer, index) => `cluster_formation.classic_config.nodes.${index + 1} = ${peer}`),
    'log.console = true',
    'log.file = false',
  ]
  writeFileSync(file('conf'), `${config.join('\n')}\n`)
  writeFileSync(file('plugins'), '[rabbitmq_mqtt].')
  const node = { port, log: '' }
  const variables = {
    RABBITMQ_NODENAME: name,
    RABBITMQ_DIST_PORT: String(await freePort()),
    RABBITMQ_CONFIG_FILE: file('conf'),
    RABBITMQ_CONF_ENV_FILE: file('none'),
    RABBITMQ_ENABLED_PLUGINS_FILE: file('plugins'),
    RABBITMQ_MNESIA_BASE: folder,
    RABBITMQ_LOG_BASE: folder,
  }
  const killScript = startGroup(SERVER, [], { ...env, ...variables }, (text) => (node.log += text))
  await until(() => /startup complete/.test(node.log), `${name} to start`, 120_000).catch((cause) => {
    throw new Error(`${name} did not start:\n${node.log}`, { cause })
  })
  // The start script gives the server a process group of its own.
  const pid = Number(readFileSync(file('pid'), 'utf8'))
  let killed = false
  node.kill = async () => {
    if (!killed) process.kill(pid, 'SIGKILL')
    killed = true
    await killScript()
  }
  afterTest(node.kill)
  return node
}

/** Three RabbitMQ nodes with the MQTT plugin, on loopback, for the length of the current test. */
export async function startCluster() {
  if ((await providePackages(['rabbitmq-server'])).length > 0)
    throw new Error("Debian's rabbitmq-server could not be unpacked.")
  // Erlang's start scripts do not cope with a space in the path.
  const folder = mkdtempSync(path.join(tmpdir(), 'mqtt-cluster-'))
  afterTest(() => rmSync(folder, { recursive: true, force: true }))
  writeFileSync(path.join(folder, '.erlang.cookie'), randomUUID(), { mode: 0o400 })
  const env = {
    HOME: folder,
    ...erlangVariables(folder),
    ERL_EPMD_ADDRESS: '127.0.0.1',
    ERL_EPMD_PORT: String(await freePort()),
  }
  startGroup('epmd', [], env)
  await until(() => isListening(Number(env.ERL_EPMD_PORT)))
  const nodes = []
  for (const name of NAMES) nodes.push(await startNode(name, folder, env))
  return nodes
}
