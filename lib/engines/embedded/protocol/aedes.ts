// Aedes speaks the protocol: it parses packets and runs the handshakes, keep-alive, take-overs and wills.
// Its hooks, emitter and store lead to the engine's own parts, which decide who gets what and when.
import type { Aedes, AedesOptions, AuthenticateError, Client, Subscription } from 'aedes' with {
  'resolution-mode': 'import',
}
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'
import type { Authenticator } from '../../../access/authenticator'
import { toError } from '../../../base/errors'
import type { Message } from '../../../mqtt/message'
import { topicFault } from '../../../mqtt/topics'
import type { EngineObserver } from '../../engine'
import type { Clients } from './clients'
import type { ClientConnection, Traffic } from './connection'
import { logIn, readConnect } from './login'
import { SUBSCRIPTION_REFUSED } from './packets'
import { RoutedPersistence } from './routed-persistence'
import type { Router } from '../routing/router'
import type { Session, SubscriptionOptions } from '../store/session'
import type { Store } from '../store/store'

const CONNECT_TIMEOUT_MS = 30_000
const MAX_SUBSCRIPTIONS = 100_000
/** Takes the place of a denied publish's topic. Aedes could refuse one only by closing the connection. */
const NOWHERE = ''

const SETTLED = Promise.resolve(undefined)

export interface AedesParts {
  store: Store
  router: Router
  clients: Clients
  authenticator: Authenticator
  traffic: Traffic
  observer: EngineObserver
}

const connectionOf = (client: Client): ClientConnection => client.conn as unknown as ClientConnection

function connectHooks({ clients, authenticator }: AedesParts): AedesOptions {
  return {
    preConnect(client, packet, done) {
      try {
        packet.clientId = readConnect(connectionOf(client), packet)
      } catch (error) {
        done(toError(error), false)
        return
      }
      done(null, true)
    },
    authenticate(client, username, password, done) {
      const connection = connectionOf(client)
      logIn(authenticator, connection, { username, password })
        .then((identity) => clients.admit(connection, client.id, identity))
        .then(
          () => done(null, true),
          (error: unknown) => done((connection.cause ??= toError(error)) as AuthenticateError, false),
        )
    },
  }
}

function publishHooks({ router, traffic, observer }: AedesParts): AedesOptions {
  return {
    authorizePublish(client, packet, done) {
      const fault = topicFault(packet.topic)
      const session = client && connectionOf(client).session
      if (fault || !session) {
        done(new Error(`It published to a topic that ${fault ?? 'needs a session'}.`))
        return
      }
      // A closed client's publish is its will.
      if (!client.closed) traffic.messagesIn++
      if (!session.permissions.canWrite(packet.topic)) {
        observer.log(
          'warning',
          `Client ${session.clientId} may not publish to ${packet.topic}. The message was dropped.`,
        )
        packet.topic = NOWHERE
      }
      done()
    },
    mq: {
      emit(packet: Message & { clientId?: string }, done: () => void) {
        // What comes from no client is Aedes's talk with the other brokers of a cluster.
        if (packet.clientId !== undefined && packet.topic !== NOWHERE) router.publish(packet, packet.clientId)
        done()
      },
      on: (_filter: string, _deliver: unknown, done?: () => void) => done?.(),
      removeListener: (_filter: string, _deliver: unknown, done?: () => void) => done?.(),
      close: (done: () => void) => done(),
    },
    // If a publish ended at once, Aedes would ask for more input while it was still in the middle of a run.
    published: (_packet, _client, done) => void SETTLED.then(done),
  }
}

function refusalOf(session: Session, filter: string): string | undefined {
  if (filter.startsWith('$share/')) return 'Shared subscriptions need the Mosquitto engine.'
  const isFull = session.subscriptions.size >= MAX_SUBSCRIPTIONS && !session.subscriptions.has(filter)
  return isFull ? `A client may have ${MAX_SUBSCRIPTIONS} subscriptions.` : undefined
}

function subscribeHooks({ store, observer }: AedesParts): AedesOptions {
  return {
    authorizeSubscribe(client, subscription: Subscription & SubscriptionOptions, done) {
      const { topic: filter, qos, nl, rap } = subscription
      const { session } = connectionOf(client)
      const refusal = session && refusalOf(session, filter)
      if (!session) {
        // Aedes is restoring a session, whose subscriptions have been in force all along.
        done(null, null)
      } else if (refusal) {
        observer.log(
          'warning',
          `Client ${session.clientId} was refused the subscription ${filter}. ${refusal}`,
        )
        done(null, null)
      } else {
        store.sessions.subscribe(session, filter, { qos, nl, rap })
        done(null, subscription)
      }
    },
  }
}

function followClients(aedes: Aedes, { clients, router, store }: AedesParts): void {
  aedes.on('client', (client) => clients.openSession(connectionOf(client), client.id, client.clean))
  aedes.on('clientReady', (client) => connectionOf(client).markConnected())
  aedes.on('clientDisconnect', (client) => clients.leave(connectionOf(client)))
  aedes.on('subscribe', (subscriptions, client) => {
    const connection = connectionOf(client)
    const { session } = connection
    const granted = subscriptions.filter(({ qos }) => (qos as number) !== SUBSCRIPTION_REFUSED)
    connection.answerSubscribe(new Set(granted.map(({ topic }) => topic)))
    if (session) for (const { topic, qos } of granted) router.replayRetained(session, topic, qos)
  })
  aedes.on('unsubscribe', (filters, client) => {
    const { session } = connectionOf(client)
    if (session) for (const filter of filters) store.sessions.unsubscribe(session, filter)
  })
}

/** Starts the copy of Aedes whose entry file this is. */
export async function startAedes(entryFile: string, parts: AedesParts): Promise<Aedes> {
  const loaded = (await import(pathToFileURL(entryFile).href)) as { Aedes: typeof Aedes }
  // By default it makes a Buffer for each of the 65,536 packet ids, which costs memory and start time.
  const packets = createRequire(entryFile)('mqtt-packet') as { writeToStream: { cacheNumbers: boolean } }
  packets.writeToStream.cacheNumbers = false
  const aedes = await loaded.Aedes.createBroker({
    persistence: new RoutedPersistence(parts.store),
    connectTimeout: CONNECT_TIMEOUT_MS,
    // Mosquitto lets MQTT 3.1 clients have long ids too.
    maxClientsIdLength: Infinity,
    // Only the ids of unfinished QoS 2 publishes are kept, and there are just 65,535 of those.
    maxInflightInbound: 0,
    ...connectHooks(parts),
    ...publishHooks(parts),
    ...subscribeHooks(parts),
  })
  followClients(aedes, parts)
  return aedes
}
