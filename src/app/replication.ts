import { networkInterfaces } from 'node:os';
import { RuntimeDefinitions } from '../calls/runtime-definitions.ts';
import type { GatewayEvent } from '../calls/event-bus.ts';
import { refuseOnStoreError } from '../calls/audit/audit-writer.ts';
import { WarroomError } from '../errors.ts';
import { Forwarder } from '../http/peers/forwarder.ts';
import { HttpServer } from '../http/http-server.ts';
import { PeerAuthenticator } from '../http/peers/peer-authenticator.ts';
import type { PolicySource } from '../policy/policy-set.ts';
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
  server: HttpServer;
  authenticator: PeerAuthenticator;
  forwarder: Forwarder;
  /** Sends an event to the other replicas without waiting. A replica that cannot be reached misses it. */
  sendToPeers(event: GatewayEvent): void;
  /** Sends a request to every other replica. The result is `undefined` for each one that does not answer. */
  queryPeers(method: string, path: string): Promise<unknown[]>;
}

/**
 * Returns the address for peer traffic. If the gateway listens on every interface, that is the first external IPv4
 * address.
 */
function choosePeerHost({ peerHost, host }: ServeOptions): string {
  const isWildcard = (address: string) => address === '0.0.0.0' || address === '::';
  if (peerHost && isWildcard(peerHost))
    throw new WarroomError(
      'invalid_settings',
      '--peer-host must be a specific address that other replicas can reach, and not a wildcard.',
    );
  if (peerHost ?? !isWildcard(host)) return peerHost ?? host;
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
  const key = store.deriveKey('replicas');
  const server = await HttpServer.listen(choosePeerHost(options), options.peerPort, '--peer-port', key);
  const replica = new Replica(store.shared, { url: server.url, keyId, leaseMs: options.lease }, log);
  const forwarder = new Forwarder(
    replica.assignments,
    key,
    Math.max(options.lease, options.drain) + TAKEOVER_MS,
    log,
  );
  replica.events.on('peerLeft', (id) => forwarder.abortRequestsTo(id));
  return {
    replica,
    server,
    forwarder,
    authenticator: new PeerAuthenticator(replica, key, policies, new RuntimeDefinitions(store.definitions)),
    sendToPeers(event) {
      replica.listPeers().then(
        (peers) => forwarder.broadcast(peers, event),
        () => {},
      );
    },
    async queryPeers(method, path) {
      const peers = await refuseOnStoreError(replica.listPeers());
      return Promise.all(peers.map((peer) => forwarder.query(peer, method, path)));
    },
  };
}
