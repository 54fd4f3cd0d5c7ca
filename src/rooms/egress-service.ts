import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ProxyContext, type ConnectionRecord, EgressProxy } from '../egress/egress-proxy.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import { parseEgressMode } from '../policy/sandboxes/fingerprint.ts';
import type { SecretResolver } from '../secrets/secret-resolver.ts';
import type { AuditRecord } from '../store/table-stores/audit-store.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';
import { createChannelStream } from '../wire/channel-stream.ts';
import { WireError } from '../wire/frames.ts';
import type { PendingRequest } from '../wire/requester.ts';
import { RateLimiter } from './limits/call-counter.ts';
import type { Container } from './containers/container.ts';

/** The limit for one container. Further connections wait inside it. */
const MAX_CONCURRENT_CONNECTIONS = 64;
const MAX_CONNECTIONS_PER_MINUTE = 3000;
const IDLE_TIMEOUT_MS = 5 * 60_000;
const MAX_REMEMBERED_REFUSALS = 8;

/** Writes the audit record of a connection that has ended or was refused. */
export interface ConnectionAudit {
  recordConnection(record: Omit<AuditRecord, 'at' | 'event'> & { tenant: string }): void;
}

/**
 * Gives containers their network access. roomd tunnels each outbound connection to the gateway, where this class
 * passes it to the egress proxy, and audits it.
 */
export class EgressService {
  readonly #openConnections = new Set<{ stillAllowed: () => boolean; cut: () => void }>();
  readonly #refusals = new WeakMap<Container, Map<string, number>>();

  constructor(
    private readonly policies: PolicySource,
    private readonly secrets: SecretResolver,
    private readonly audit: ConnectionAudit,
  ) {
    policies.onChange(() => {
      for (const { stillAllowed, cut } of this.#openConnections) if (!stillAllowed()) cut();
    });
  }

  /**
   * Returns why the container's connections were refused since `time`. Results include this, because most programs do
   * not print a proxy's reason.
   */
  listRefusalsSince(container: Container | undefined, time: number): string[] {
    const refusals = container && this.#refusals.get(container);
    return [...(refusals ?? [])].flatMap(([message, at]) => (at >= time ? message : []));
  }

  /**
   * Accepts the container's connections until it ends, across reconnects. Does nothing if its sandbox has no network.
   */
  async serve({ tenant, name }: RoomKey, container: Container): Promise<void> {
    const egressMode = parseEgressMode(container.metadata.fingerprint);
    if (!egressMode) return;
    const rateLimiter = new RateLimiter();
    const waitForRateLimit = async () =>
      void (await sleep(rateLimiter.reserve(performance.now(), MAX_CONNECTIONS_PER_MINUTE, Infinity)));
    const proxy = new EgressProxy(
      this.#createProxyContext({ tenant, name }, container, egressMode === 'read-only'),
    );
    const tunnels = new Set<Promise<void>>();
    for (;;) {
      const roomd = await container.getConnection().catch(() => undefined);
      if (!roomd) return;
      try {
        while (tunnels.size >= MAX_CONCURRENT_CONNECTIONS) await Promise.race(tunnels);
        await waitForRateLimit();
        const request = roomd.open('tunnel', {});
        if (!(await request.next())?.json) throw new WireError('opened a tunnel without a connection');
        const tunnel: Promise<void> = runTunnel(request, (connection) => proxy.serve(connection)).then(
          () => void tunnels.delete(tunnel),
        );
        tunnels.add(tunnel);
      } catch (error) {
        if (error instanceof WireError) roomd.close(error);
      }
    }
  }

  #createProxyContext(room: RoomKey, container: Container, readOnly: boolean): ProxyContext {
    const policy = () => this.policies.current.resolve(room);
    const network = () => policy().sandboxes.get(container.metadata.sandbox)?.network;
    return {
      readOnly,
      getNetwork: network,
      getRoute: (name) => (network()?.routes.includes(name) ? policy().routes.get(name) : undefined),
      resolveSecrets: async ({ secrets }) => ({
        vault: await this.secrets.resolve(room.tenant, secrets.vault),
      }),
      trackConnection: (stillAllowed, cut) => {
        const entry = { stillAllowed, cut };
        this.#openConnections.add(entry);
        return () => void this.#openConnections.delete(entry);
      },
      recordConnection: (record) => void this.#record(room, container, record),
    };
  }

  async #record(room: RoomKey, container: Container, record: ConnectionRecord): Promise<void> {
    const { refusal, ...fields } = record;
    if (refusal) {
      const refusals = this.#refusals.get(container) ?? new Map<string, number>();
      refusals.delete(refusal.message);
      this.#refusals.set(
        container,
        new Map([...refusals.set(refusal.message, Date.now())].slice(-MAX_REMEMBERED_REFUSALS)),
      );
    }
    const policy = this.policies.current.resolve(room);
    // If the secrets cannot be read, the record omits the text that came from the room, because it cannot be
    // redacted.
    const redactor = await this.secrets.loadRedactor({ tenant: room.tenant, policy }).catch(() => undefined);
    const status = !refusal ? 'succeeded' : refusal.status < 500 ? 'refused' : 'failed';
    this.audit.recordConnection({
      tenant: room.tenant,
      room: room.name,
      status,
      ...fields,
      host: redactor?.redactText(fields.host),
      route: redactor?.redactText(fields.route),
      message: redactor?.redactText(refusal?.message),
    });
  }
}

/** Serves one tunnel, and resolves when it closes. A tunnel that stays idle for `IDLE_TIMEOUT_MS` is closed. */
async function runTunnel(
  request: PendingRequest<'tunnel'>,
  serve: (connection: Duplex) => void,
): Promise<void> {
  const idleTimer = setTimeout(() => connection.destroy(), IDLE_TIMEOUT_MS);
  const connection: Duplex = createChannelStream(request, () => idleTimer.refresh());
  const closed = new Promise((resolve) => connection.once('close', resolve));
  serve(connection);
  await closed;
  clearTimeout(idleTimer);
  // Cancelling discards the bytes that the room has not read yet, so a connection that ended normally gets time to
  // drain.
  if (connection.writableEnded)
    await Promise.race([request.reply.catch(() => {}), sleep(30_000, undefined, { ref: false })]);
  request.cancel(new Error('the connection is over'));
}
