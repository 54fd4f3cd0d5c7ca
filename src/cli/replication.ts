import { networkInterfaces } from 'node:os';
import { Additions } from '../calls/additions.ts';
import { WarroomError } from '../errors.ts';
import { Forwarder } from '../http/forwarder.ts';
import { Listener } from '../http/listener.ts';
import { PeerDoor } from '../http/peer-door.ts';
import type { PolicySource } from '../policy/policies.ts';
import { Replica } from '../replicas/replica.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { ServeOptions } from './serve-options.ts';

/** Beyond the lease of a replica that has died, or the drain of one that stops, a call waits this long for its room to be taken over. */
const TAKEOVER_MS = 10_000;

/** What a gateway has in addition where it is one of several. */
export interface Replication {
  replica: Replica;
  listener: Listener;
  door: PeerDoor;
  forwarder: Forwarder;
}

/** Where the gateway listens on every interface, the first address that other machines can reach. */
function peerHostOf({ peerHost, host }: ServeOptions): string {
  const everywhere = (address: string) => address === '0.0.0.0' || address === '::';
  if (peerHost && everywhere(peerHost))
    throw new WarroomError(
      'invalid_settings',
      '--peer-host is the one address at which other replicas reach this one.',
    );
  if (peerHost ?? !everywhere(host)) return peerHost ?? host;
  const addresses = Object.values(networkInterfaces()).flatMap((each) => each ?? []);
  return addresses.find(({ internal, family }) => !internal && family === 'IPv4')?.address ?? '127.0.0.1';
}

/** Nothing for a store that serves only one gateway. */
export async function openReplication(
  options: ServeOptions,
  policies: PolicySource,
  store: Store,
  keyId: string,
  log: Log,
): Promise<Replication | undefined> {
  if (!store.shared) return undefined;
  const key = store.keyFor('replicas');
  const listener = await Listener.open(peerHostOf(options), options.peerPort, '--peer-port', key);
  const replica = new Replica(store.shared, { url: listener.url, keyId, leaseMs: options.lease }, log);
  const forwarder = new Forwarder(
    replica.claims,
    key,
    Math.max(options.lease, options.drain) + TAKEOVER_MS,
    log,
  );
  replica.onGone = (id) => forwarder.breakOff(id);
  return {
    replica,
    listener,
    forwarder,
    door: new PeerDoor(replica, key, policies, new Additions(store.additions)),
  };
}
