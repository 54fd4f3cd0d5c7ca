/** Protects against SSRF: a room can connect only to the hosts and addresses on its sandbox's allowlist. */
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { codeOf } from '../errors.ts';
import { allowsAddress, allowsHost, type HostRule } from '../policy/hosts.ts';
import { unlessAborted } from '../waiting.ts';

const CONNECT_MS = 10_000;
const MAX_ADDRESSES = 3;

/** Explains why the proxy refused or lost a connection. The HTTP status 403 means that the policy forbids it. */
export class Denial extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export type Resolve = (host: string) => Promise<string[]>;
const bySystem: Resolve = async (host) => (await lookup(host, { all: true })).map(({ address }) => address);

/**
 * Resolves `host`, and returns the addresses that the rules allow. Throws an `EgressRefusal` if there are none.
 * A host that is not on the allowlist is never looked up, because a DNS query could itself leak data.
 */
export async function permittedAddresses(
  rules: HostRule[],
  host: string,
  port: number,
  resolve = bySystem,
): Promise<string[]> {
  if (!allowsHost(rules, host, port))
    throw new Denial(403, `${host}:${port} is not in the sandbox's network.allow`);
  const all = await unlessAborted(resolve(host), AbortSignal.timeout(CONNECT_MS)).catch(() => {
    throw new Denial(502, `${host} could not be resolved`);
  });
  const permitted = all.filter((address) => allowsAddress(rules, address, port));
  if (permitted.length > 0) return permitted;
  throw new Denial(403, `${host}:${port} has a private address, which network.allow must name too`);
}

/**
 * Connects to the first allowed address of `host` that answers, trying IPv4 first, or throws an `EgressRefusal`.
 * It connects to the checked address and never to the name, which could resolve differently a second time.
 */
export async function dialGuarded(
  rules: HostRule[],
  host: string,
  port: number,
): Promise<{ socket: Socket; address: string }> {
  let why: unknown;
  const addresses = (await permittedAddresses(rules, host, port)).toSorted(
    (a, b) => Number(a.includes(':')) - Number(b.includes(':')),
  );
  for (const address of addresses.slice(0, MAX_ADDRESSES)) {
    const socket = connect({ host: address, port, noDelay: true, allowHalfOpen: true }).on('error', () => {});
    try {
      await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_MS) });
      return { socket, address };
    } catch (error) {
      socket.destroy();
      why = codeOf(error);
    }
  }
  throw new Denial(502, `${host}:${port} does not answer (${String(why)})`);
}
