import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { codeOf } from '../errors.ts';
import { allowsAddress, allowsHost, type HostRule } from '../policy/hosts.ts';
import { unlessAborted } from '../waiting.ts';

const CONNECT_MS = 10_000;
const MAX_ADDRESSES = 3;

/** Why a room does not get a connection. With 403 the policy is the cause. */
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

/** The addresses at which a host may be dialled. A host that is not allowed is not even looked up, since a lookup carries data out. */
export async function permittedAddresses(
  rules: HostRule[],
  host: string,
  port: number,
  resolve = bySystem,
): Promise<string[]> {
  if (!allowsHost(rules, host, port))
    throw new Denial(403, `${host}:${port} is not in the sandbox's network.allow`);
  const all = await unlessAborted(resolve(host), AbortSignal.timeout(CONNECT_MS)).catch(() => {
    throw new Denial(502, `${host} has no address`);
  });
  const permitted = all.filter((address) => allowsAddress(rules, address, port));
  if (permitted.length > 0) return permitted;
  throw new Denial(403, `${host}:${port} has a private address, which network.allow must name too`);
}

/** Dials an address that it has checked, and never the name, which could resolve differently a second time. */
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
