import { createHash } from 'node:crypto';
import { type Caller, toRoomKey } from '../../calls/caller.ts';
import type { RoomPreparer } from '../../calls/room-setup/room-preparer.ts';
import { Refusal } from '../../errors.ts';
import { sandboxFingerprint } from '../../policy/sandboxes/fingerprint.ts';
import type { UpstreamMcpServer } from '../../policy/policy.ts';
import {
  type CallTimeValues,
  type InterpolatedString,
  renderInterpolated,
} from '../../policy/references/reference-resolver.ts';
import { resolveSandbox, withSpaces } from '../../policy/sandboxes/resolve-sandbox.ts';
import type { SecretResolver } from '../../secrets/secret-resolver.ts';
import type { RoomKey } from '../../store/table-stores/room-store.ts';
import { UpstreamSession, type TransportFactories } from './upstream-session.ts';
import { createRemoteTransport, RoomStdioTransport } from './transports.ts';

const MAX_SESSIONS_PER_TENANT = 1000;
const ROOM_PREPARE_TIMEOUT_MS = 10 * 60_000;

interface SessionEntry {
  room: RoomKey;
  session: UpstreamSession;
  idleMs: number;
}

/**
 * Holds the sessions with upstream servers. Rooms never share a session, and a local server (one that runs inside the
 * room) has a separate session for each container.
 */
export class UpstreamSessionRegistry {
  readonly #entries = new Map<string, SessionEntry>();
  /** Sessions that were replaced or removed, and that stay open until their calls finish. */
  readonly #retiring = new Set<UpstreamSession>();

  constructor(
    private readonly preparer: RoomPreparer,
    private readonly secrets: SecretResolver,
    private readonly onToolsChanged: (room: RoomKey) => void,
  ) {}

  /** Returns the health of every current session. */
  listHealth() {
    return [...this.#entries.values()].map(({ room, session: { server, health } }) => ({
      tenant: room.tenant,
      room: room.name,
      server,
      health,
    }));
  }

  /**
   * Returns the room's session with the server, and the transports to connect it with. Secrets are read from the vault
   * on every call, and a changed value starts a new session. Throws a `Refusal` if the tenant is at its session limit
   * and none of its sessions is idle.
   */
  async getOrCreate(
    caller: Caller,
    server: UpstreamMcpServer,
  ): Promise<{ session: UpstreamSession; transportFactories: TransportFactories }> {
    const room = toRoomKey(caller);
    const values = { vault: await this.secrets.resolve(room.tenant, server.secrets.vault) };
    const { containerKey, settings, transportFactories } = this.#planConnection(caller, server, values);
    const key = JSON.stringify([room.tenant, room.name, server.name, containerKey]);
    const settingsHash = createHash('sha256').update(JSON.stringify(settings)).digest('hex');
    let session = this.#entries.get(key)?.session;
    if (session?.settingsHash !== settingsHash) {
      if (session) this.#retire(key, session);
      this.#freeCapacity(room.tenant);
      session = new UpstreamSession(server.name, settingsHash, () => this.onToolsChanged(room));
      this.#entries.set(key, { room, session, idleMs: caller.policy.rooms.idleMs });
    }
    return { session, transportFactories };
  }

  /** Ends all of the room's sessions, or only those with `server`. Calls in progress finish first. */
  endForRoom({ tenant, name }: RoomKey, server?: string): void {
    for (const [key, { room, session }] of this.#entries)
      if (room.tenant === tenant && room.name === name && session.server === (server ?? session.server))
        this.#retire(key, session);
  }

  /** Ends every session at once, without waiting for calls in progress. */
  async endAll(): Promise<void> {
    await Promise.allSettled(
      [...[...this.#entries.values()].map(({ session }) => session), ...this.#retiring].map((session) =>
        session.end(),
      ),
    );
  }

  /** Ends the sessions that have been idle too long, and those for whose server `isConfigured` returns false. */
  sweep(isConfigured: (room: RoomKey, server: string) => boolean): void {
    for (const [key, { room, session, idleMs }] of this.#entries)
      if (
        (session.activeCalls === 0 && performance.now() - session.lastUsedAt > idleMs) ||
        !isConfigured(room, session.server)
      )
        this.#retire(key, session);
    for (const session of this.#retiring) {
      if (session.activeCalls !== 0) continue;
      this.#retiring.delete(session);
      void session.end();
    }
  }

  #retire(key: string, session: UpstreamSession): void {
    this.#entries.delete(key);
    if (session.activeCalls > 0) this.#retiring.add(session);
    else void session.end();
  }

  /** Ends the tenant's least recently used idle session if the tenant is at its limit. Throws if none is idle. */
  #freeCapacity(tenant: string): void {
    const tenantEntries = [...this.#entries].filter(([, { room }]) => room.tenant === tenant);
    if (tenantEntries.length < MAX_SESSIONS_PER_TENANT) return;
    const [oldest] = tenantEntries
      .filter(([, { session }]) => session.activeCalls === 0)
      .sort(([, a], [, b]) => a.session.lastUsedAt - b.session.lastUsedAt);
    if (!oldest)
      throw new Refusal(
        'quota_exceeded',
        `The tenant has reached its limit of ${MAX_SESSIONS_PER_TENANT} sessions with upstream servers.`,
        {
          retryAfterSeconds: 5,
        },
      );
    this.#retire(oldest[0], oldest[1].session);
  }

  /**
   * Works out how to reach the server. `containerKey` identifies the container that a local server runs in, and is
   * empty for a remote server. A change in `settings` requires a new session.
   */
  #planConnection(
    caller: Caller,
    server: UpstreamMcpServer,
    values: CallTimeValues,
  ): { containerKey: string; settings: unknown; transportFactories: TransportFactories } {
    const interpolateAll = (texts: Map<string, InterpolatedString>) =>
      Object.fromEntries([...texts].map(([name, text]) => [name, renderInterpolated(text, values)]));
    if (server.kind === 'remote') {
      const [url, headers] = [renderInterpolated(server.url, values), interpolateAll(server.headers)];
      const kinds = server.transport ? [server.transport] : (['http', 'sse'] as const);
      return {
        containerKey: '',
        settings: [url, headers, kinds],
        transportFactories: kinds.map((kind) => () => createRemoteTransport(kind, new URL(url), headers)),
      };
    }
    const sandbox = resolveSandbox(caller.role, server);
    const request = {
      argv: server.argv.map((argument) => renderInterpolated(argument, values)),
      env: interpolateAll(server.env),
      cwd: server.cwd,
      paths: [],
      secrets: [...server.secrets.values, ...values.vault.values()],
    };
    const startServer = async () => {
      const { connection, release } = await this.preparer.acquire(caller, sandbox, {
        signal: AbortSignal.timeout(ROOM_PREPARE_TIMEOUT_MS),
        onProgress() {},
        unattended: true,
      });
      // Release the lease at once, so that a running server does not keep an idle container alive.
      release();
      return new RoomStdioTransport(connection.open('serve', request));
    };
    return {
      containerKey: sandboxFingerprint(withSpaces(sandbox, caller)),
      settings: request,
      transportFactories: [startServer],
    };
  }
}
