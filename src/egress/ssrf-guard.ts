/** Protects against SSRF: a room can connect only to the hosts and addresses on its sandbox's allowlist. */
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { getErrorCode } from '../errors.ts';
import { isAddressAllowed, isHostAllowed, type HostRule } from '../policy/sandboxes/host-allowlist.ts';
import { unlessAborted } from '../util/async.ts';

const CONNECT_TIMEOUT_MS = 10_000;
const MAX_ADDRESSES_TO_TRY = 3;

/** Explains why the proxy refused or lost a connection. The HTTP status 403 means that the policy forbids it. */
export class EgressRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export type HostResolver = (host: string) => Promise<string[]>;
const resolveWithSystemDns: HostResolver = async (host) =>
  (await lookup(host, { all: true })).map(({ address }) => address);

/**
 * Resolves `host`, and returns the addresses that the rules allow. Throws an `EgressRefusal` if there are none.
 * A host that is not on the allowlist is never looked up, because a DNS query could itself leak data.
 */
export async function resolveAllowedAddresses(
  rules: HostRule[],
  host: string,
  port: number,
  resolve = resolveWithSystemDns,
): Promise<string[]> {
  if (!isHostAllowed(rules, host, port))
    throw new EgressRefusal(403, `${host}:${port} is not in the sandbox's network.allow`);
  const addresses = await unlessAborted(resolve(host), AbortSignal.timeout(CONNECT_TIMEOUT_MS)).catch(() => {
    throw new EgressRefusal(502, `${host} could not be resolved`);
  });
  const allowed = addresses.filter((address) => isAddressAllowed(rules, address, port));
  if (allowed.length > 0) return allowed;
  throw new EgressRefusal(403, `${host}:${port} has a private address, which network.allow must name too`);
}

/**
 * Connects to the first allowed address of `host` that answers, trying IPv4 first, or throws an `EgressRefusal`.
 * It connects to the checked address and never to the name, which could resolve differently a second time.
 */
export async function dialAllowedHost(
  rules: HostRule[],
  host: string,
  port: number,
): Promise<{ socket: Socket; address: string }> {
  let lastErrorCode: unknown;
  const addresses = (await resolveAllowedAddresses(rules, host, port)).toSorted(
    (a, b) => Number(a.includes(':')) - Number(b.includes(':')),
  );
  for (const address of addresses.slice(0, MAX_ADDRESSES_TO_TRY)) {
    const socket = connect({ host: address, port, noDelay: true, allowHalfOpen: true }).on('error', () => {});
    try {
      await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_TIMEOUT_MS) });
      return { socket, address };
    } catch (error) {
      socket.destroy();
      lastErrorCode = getErrorCode(error);
    }
  }
  throw new EgressRefusal(502, `${host}:${port} does not answer (${String(lastErrorCode)})`);
}
