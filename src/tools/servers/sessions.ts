import { createHash } from 'node:crypto';
import { type Caller, roomOf } from '../../calls/caller.ts';
import type { RoomEntry } from '../../calls/room-entry.ts';
import { Refusal } from '../../errors.ts';
import type { Server } from '../../policy/policy.ts';
import { type LateValues, type Text, textOf } from '../../policy/references.ts';
import { profileOf, sandboxFor, withSpaces } from '../../policy/sandbox.ts';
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

/** The sessions with other servers. None serves two rooms, and a local server has one for each container. */
export class Sessions {
  readonly #kept = new Map<string, Kept>();
  /** Those whose settings have changed, until their calls are over. */
  readonly #retiring = new Set<Session>();

  constructor(
    private readonly entry: RoomEntry,
    private readonly secrets: SecretKeeper,
    private readonly onToolsChanged: (room: RoomKey) => void,
  ) {}

  standings() {
    return [...this.#kept.values()].map(({ room, session: { server, health } }) => ({
      tenant: room.tenant,
      room: room.name,
      server,
      health,
    }));
  }

  /** The vault is asked each time, and a value that has changed makes a new session. */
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

  /** All of a room's, or those with one server. */
  end({ tenant, name }: RoomKey, server?: string): void {
    for (const [key, { room, session }] of this.#kept)
      if (room.tenant === tenant && room.name === name && session.server === (server ?? session.server))
        this.#retire(key, session);
  }

  async endAll(): Promise<void> {
    await Promise.allSettled(
      [...[...this.#kept.values()].map(({ session }) => session), ...this.#retiring].map((session) =>
        session.end(),
      ),
    );
  }

  /** Ends those that have rested, and those that `isWanted` no longer has. */
  sweep(isWanted: (room: RoomKey, server: string) => boolean): void {
    for (const [key, { room, session, idleMs }] of this.#kept)
      if (
        (session.calls === 0 && performance.now() - session.usedAt > idleMs) ||
        !isWanted(room, session.server)
      )
        this.#retire(key, session);
    for (const session of this.#retiring)
      if (session.calls === 0 && this.#retiring.delete(session)) void session.end();
  }

  #retire(key: string, session: Session): void {
    this.#kept.delete(key);
    if (session.calls > 0) this.#retiring.add(session);
    else void session.end();
  }

  #makeRoom(tenant: string): void {
    const own = [...this.#kept].filter(([, { room }]) => room.tenant === tenant);
    if (own.length < MAX_FOR_A_TENANT) return;
    const [oldest] = own
      .filter(([, { session }]) => session.calls === 0)
      .sort(([, a], [, b]) => a.session.usedAt - b.session.usedAt);
    if (!oldest)
      throw new Refusal('quota_exceeded', `The tenant has ${MAX_FOR_A_TENANT} sessions with servers.`, {
        retryAfterSeconds: 5,
      });
    this.#retire(oldest[0], oldest[1].session);
  }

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
        isAgentCall: false,
      });
      leave();
      return new RoomTransport(link.open('serve', request));
    };
    return { place: profileOf(withSpaces(sandbox, caller)), settings: request, ways: [start] };
  }
}
