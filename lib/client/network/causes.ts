// Why a connection failed, in words. The first sentence of each is short enough to stand under a node.
import { ReasonCodes } from 'mqtt'
import { codeOf, messageOf } from '../../base/errors'
import { formatHost, type Address } from '../../settings/address'

const UNSUPPORTED_VERSION = 0x84
const FIRST_MQTT5_FAILURE = 0x80
const SESSION_TAKEN_OVER = 0x8e

/** The broker closed the connection, or said that it would. */
export class HungUp extends Error {}

/** A refusal that another version of the protocol might not meet. */
export class WrongProtocol extends Error {}

export function reasonInWords(code: number): string {
  const words = (ReasonCodes as Record<number, string | undefined>)[code] ?? `reason code ${code}`
  return words
    .replace(/^[A-Z](?=[a-z])/, (letter) => letter.toLowerCase())
    .replace('authorized', 'authorised')
}

/** The error for a CONNACK's code. Below 0x80 it is one of MQTT 3, whatever version was asked for. */
export function refusal(code: number, askedForMqtt5: boolean): Error {
  const Kind =
    code === 1 || code === UNSUPPORTED_VERSION || (askedForMqtt5 && code < FIRST_MQTT5_FAILURE)
      ? WrongProtocol
      : Error
  switch (code) {
    case 1:
    case UNSUPPORTED_VERSION:
      return new Kind('The broker refuses this MQTT version. Set the protocol to auto.')
    case 2:
    case 0x85:
      return new Kind('The broker refuses this client id. Choose another one.')
    case 4:
    case 0x86:
      return new Kind('Wrong password or user name. Check the login of the connection.')
    case 5:
    case 0x87:
      return new Kind('Not authorised: wrong password, or no access. Check the login of the connection.')
    default:
      return new Kind(`The broker refused the connection: ${reasonInWords(code)}.`)
  }
}

export function takenOver(clientId: string, isCertain: boolean): Error {
  const verb = isCertain ? 'is using' : 'is probably using'
  return new Error(`Another client ${verb} this id. Give each client its own, in place of "${clientId}".`)
}

/** The error for a DISCONNECT from the broker. */
export function dismissal(code: number, clientId: string): Error {
  if (code === SESSION_TAKEN_OVER) return takenOver(clientId, true)
  return new HungUp(
    `The broker ended the connection: ${code === 0 ? 'no reason given' : reasonInWords(code)}.`,
  )
}

function networkWords(error: unknown, address: Address): string | undefined {
  const code = codeOf(error) ?? ''
  // A proxy's failure names the proxy.
  const failed = error as { hostname?: string; address?: string; port?: number }
  const place = formatHost({ host: failed.address ?? address.host, port: failed.port ?? address.port })
  const WORDS: [RegExp, string][] = [
    [/^(ENOTFOUND|EAI_)/, `Unknown host ${failed.hostname ?? address.host}. Check the address.`],
    [/^ECONNREFUSED/, `Nothing listens on ${place}. Check the address and port, and that the broker runs.`],
    [/^(E\w+UNREACH|ETIMEDOUT)/, `Cannot reach ${place}. Check the address and the network.`],
    [
      /^(EADDRNOTAVAIL|EINVAL|ERR_INVALID_IP)/,
      'Cannot use the local address. Enter one that this machine has.',
    ],
    [/ALTNAME/, `Untrusted certificate: it is not for ${address.host}. Use the name that it was issued to.`],
    [
      /^CERT_(HAS_EXPIRED|NOT_YET)/,
      "Untrusted certificate: it is out of date. Renew it, or check this machine's clock.",
    ],
    [
      /ALERT.*(CERTIFICATE|UNKNOWN_CA)/,
      "The broker wants a client certificate that it trusts. Check the connection's TLS settings.",
    ],
    [/BAD_DECRYPT|BAD_PASSWORD/, 'Wrong passphrase for the private key. Check the TLS settings.'],
    [
      /^ERR_OSSL/,
      'The certificate or key cannot be used. Check that both are PEM files and belong together.',
    ],
    [/WRONG_VERSION_NUMBER|PACKET_LENGTH/, `${place} does not speak TLS. Check the port, or turn TLS off.`],
    [/^ERR_SSL/, 'The TLS handshake failed. Check the certificates or the pre-shared key.'],
    [
      /SELF_SIGNED|UNABLE_TO_|^CERT_|INVALID_CA/,
      "Untrusted certificate. Add the broker's certificate authority to the TLS settings.",
    ],
    [
      /^ECONNRESET/,
      `${place} closed the connection during the handshake. Check the port and the TLS settings.`,
    ],
  ]
  const words = WORDS.find(([pattern]) => pattern.test(code))?.[1]
  return words && `${words} (${code})`
}

/** Words an error of the network, TLS or WebSocket layer. */
export function networkFault(cause: unknown, address: Address): Error {
  const status = /^Unexpected server response: (\d+)/.exec(messageOf(cause))?.[1]
  const words = status
    ? `The server refused the WebSocket with status ${status}. Check the path in the address.`
    : networkWords(cause, address)
  return new Error(words ?? messageOf(cause), { cause })
}
