import { createHash } from 'node:crypto';
import { type Caller, roomOf } from '../../calls/caller.ts';
import type { RoomEntry } from '../../calls/room-entry.ts';
import { Refusal } from '../../errors.ts';
import { profileOf } from '../../policy/fingerprint.ts';
import type { Server } from '../../policy/policy.ts';
import { type LateValues, type Text, textOf } from '../../policy/references.ts';
import { sandboxFor, withSpaces } from '../../policy/sandbox.ts';
import type { SecretKeeper } from '../../secrets/secret-keeper.ts';
import type { RoomKey } from '../../store/room-records.ts';
import { Session, type Ways } from './session.ts';
import { remoteTransport, RoomTransport } from './transports.ts';

const MAX_FOR_A_TENANT = 1000;
const ENTER_MS = 10 * 60_000;

interface Kept {
  room: RoomKey;
  session: Session;
  idleMs: number;
}

/**
 * Holds the sessions with upstream servers. Rooms never share a session, and a local server (one that runs inside the
 * room) has a separate session for each container.
 */
export class Sessions {
  readonly #kept = new Map<string, Kept>();
  /** Sessions that were replaced or removed, and that stay open until their calls finish. */
  readonly #retiring = new Set<Session>();

  constructor(
    private readonly entry: RoomEntry,
    private readonly secrets: SecretKeeper,
    private readonly onToolsChanged: (room: RoomKey) => void,
  ) {}

  /** Returns the health of every current session. */
  standings() {
    return [...this.#kept.values()].map(({ room, session: { server, health } }) => ({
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
  async of(caller: Caller, server: Server): Promise<{ session: Session; ways: Ways }> {
    const room = roomOf(caller);
    const values = { vault: await this.secrets.resolve(room.tenant, server.secrets.vault) };
    const { place, settings, ways } = this.#describe(caller, server, values);
    const key = JSON.stringify([room.tenant, room.name, server.name, place]);
    const digest = createHash('sha256').update(JSON.stringify(settings)).digest('hex');
    let session = this.#kept.get(key)?.session;
    if (session?.settings !== digest) {
      if (session) this.#retire(key, session);
      this.#makeRoom(room.tenant);
      session = new Session(server.name, digest, () => this.onToolsChanged(room));
      this.#kept.set(key, { room, session, idleMs: caller.policy.rooms.idleMs });
    }
    return { session, ways };
  }

  /** Ends all of the room's sessions, or only those with `server`. Calls in progress finish first. */
  end({ tenant, name }: RoomKey, server?: string): void {
    for (const [key, { room, session }] of this.#kept)
      if (room.tenant === tenant && room.name === name && session.server === (server ?? session.server))
        this.#retire(key, session);
  }

  /** Ends every session at once, without waiting for calls in progress. */
  async endAll(): Promise<void> {
    await Promise.allSettled(
      [...[...this.#kept.values()].map(({ session }) => session), ...this.#retiring].map((session) =>
        session.end(),
      ),
    );
  }

  /** Ends the sessions that have been idle too long, and those for whose server `isConfigured` returns false. */
  sweep(isWanted: (room: RoomKey, server: string) => boolean): void {
    for (const [key, { room, session, idleMs }] of this.#kept)
      if (
        (session.calls === 0 && performance.now() - session.usedAt > idleMs) ||
        !isWanted(room, session.server)
      )
        this.#retire(key, session);
    for (const session of this.#retiring) {
      if (session.calls !== 0) continue;
      this.#retiring.delete(session);
      void session.end();
    }
  }

  #retire(key: string, session: Session): void {
    this.#kept.delete(key);
    if (session.calls > 0) this.#retiring.add(session);
    else void session.end();
  }

  /** Ends the tenant's least recently used idle session if the tenant is at its limit. Throws if none is idle. */
  #makeRoom(tenant: string): void {
    const own = [...this.#kept].filter(([, { room }]) => room.tenant === tenant);
    if (own.length < MAX_FOR_A_TENANT) return;
    const [oldest] = own
      .filter(([, { session }]) => session.calls === 0)
      .sort(([, a], [, b]) => a.session.usedAt - b.session.usedAt);
    if (!oldest)
      throw new Refusal(
        'quota_exceeded',
        `The tenant has reached its limit of ${MAX_FOR_A_TENANT} sessions with upstream servers.`,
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
  #describe(
    caller: Caller,
    server: Server,
    values: LateValues,
  ): { place: string; settings: unknown; ways: Ways } {
    const filled = (texts: Map<string, Text>) =>
      Object.fromEntries([...texts].map(([name, text]) => [name, textOf(text, values)]));
    if (server.kind === 'remote') {
      const [url, headers] = [textOf(server.url, values), filled(server.headers)];
      const kinds = server.transport ? [server.transport] : (['http', 'sse'] as const);
      return {
        place: '',
        settings: [url, headers, kinds],
        ways: kinds.map((kind) => () => remoteTransport(kind, new URL(url), headers)),
      };
    }
    const sandbox = sandboxFor(caller.role, server);
    const request = {
      argv: server.argv.map((word) => textOf(word, values)),
      env: filled(server.env),
      cwd: server.cwd,
      paths: [],
      secrets: [...server.secrets.values, ...values.vault.values()],
    };
    const start = async () => {
      const { link, leave } = await this.entry.enter(caller, sandbox, {
        signal: AbortSignal.timeout(ENTER_MS),
        onProgress() {},
        unattended: true,
      });
      // Release the lease at once, so that a running server does not keep an idle container alive.
      leave();
      return new RoomTransport(link.open('serve', request));
    };
    return { place: profileOf(withSpaces(sandbox, caller)), settings: request, ways: [start] };
  }
}
