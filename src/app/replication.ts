import { networkInterfaces } from 'node:os';
import { Additions } from '../calls/additions.ts';
import type { Notice } from '../calls/notices.ts';
import { fromStore } from '../calls/recorder.ts';
import { WarroomError } from '../errors.ts';
import { Forwarder } from '../http/forwarder.ts';
import { Listener } from '../http/listener.ts';
import { PeerDoor } from '../http/peer-door.ts';
import type { PolicySource } from '../policy/policies.ts';
import { Replica } from '../replicas/replica.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { ServeOptions } from './settings.ts';

/**
 * How long a call waits for its room to be taken over, in addition to a dead replica's lease or a stopping replica's
 * drain time.
 */
const TAKEOVER_MS = 10_000;

/** The additional objects that a gateway has when it is one of several replicas. */
export interface Replication {
  replica: Replica;
  listener: Listener;
  door: PeerDoor;
  forwarder: Forwarder;
  /** Sends an event to the other replicas without waiting. A replica that cannot be reached misses it. */
  sendToPeers(notice: Notice): void;
  /** Sends a request to every other replica. The result is `undefined` for each one that does not answer. */
  askPeers(method: string, path: string): Promise<unknown[]>;
}

/**
 * Returns the address for peer traffic. If the gateway listens on every interface, that is the first external IPv4
 * address.
 */
function peerHostOf({ peerHost, host }: ServeOptions): string {
  const everywhere = (address: string) => address === '0.0.0.0' || address === '::';
  if (peerHost && everywhere(peerHost))
    throw new WarroomError(
      'invalid_settings',
      '--peer-host must be a specific address that other replicas can reach, and not a wildcard.',
    );
  if (peerHost ?? !everywhere(host)) return peerHost ?? host;
  const addresses = Object.values(networkInterfaces()).flatMap((each) => each ?? []);
  return addresses.find(({ internal, family }) => !internal && family === 'IPv4')?.address ?? '127.0.0.1';
}

/** Opens the peer port and creates the replica. Returns `undefined` for SQLite, which serves only one gateway. */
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
  replica.events.on('peerLeft', (id) => forwarder.breakOff(id));
  return {
    replica,
    listener,
    forwarder,
    door: new PeerDoor(replica, key, policies, new Additions(store.additions)),
    sendToPeers(notice) {
      replica.peers().then(
        (peers) => forwarder.tell(peers, notice),
        () => {},
      );
    },
    async askPeers(method, path) {
      const peers = await fromStore(replica.peers());
      return Promise.all(peers.map((peer) => forwarder.ask(peer, method, path)));
    },
  };
}
