import type { Transport } from '@modelcontextprotocol/client';
import type { Listing } from '../../calls/tool.ts';
import { messageOf, Refusal } from '../../errors.ts';
import { shared } from '../../waiting.ts';
import { Connection } from './connection.ts';
import { RoomTransport } from './transports.ts';

export type Health = 'online' | 'degraded' | 'offline';

const MAX_BACKOFF_MS = 30_000;

/** The ways to a server, to be tried in turn. */
export type Ways = (() => Transport | Promise<Transport>)[];

/** One room's use of one server, through as many connections as it takes. */
export class Session {
  /** As the server last gave them. */
  tools: Listing[] | undefined;
  /** What last went wrong, until something goes right. */
  trouble: string | undefined;
  usedAt = performance.now();
  calls = 0;
  #connection: Connection | undefined;
  #connecting: Promise<Connection> | undefined;
  #failures = 0;
  #retryAt = 0;
  #ended = false;

  /** `settings` are those that it was made with, secrets and all. */
  constructor(
    readonly server: string,
    readonly settings: string,
    private readonly onToolsChanged: () => void,
  ) {}

  get health(): Health {
    return !this.#connection?.isOpen ? 'offline' : this.trouble ? 'degraded' : 'online';
  }

  /** Starts the server or connects to it where needed. After a failure it is left alone for a while, which doubles. */
  async connection(ways: Ways): Promise<Connection> {
    this.usedAt = performance.now();
    if (this.#connection?.isOpen) return this.#connection;
    if (!this.#connecting && performance.now() < this.#retryAt) throw this.unavailable();
    return (this.#connecting ??= this.#connect(ways).finally(() => (this.#connecting = undefined)));
  }

  unavailable(): Refusal {
    const retryAfterSeconds = Math.max(1, Math.ceil((this.#retryAt - performance.now()) / 1000));
    return new Refusal('server_unavailable', `The server ${this.server} is offline: ${this.trouble}`, {
      retryAfterSeconds,
    });
  }

  /** The next call gets a new connection. */
  drop(connection: Connection, error: unknown): void {
    this.trouble = reasonOf(error, connection.transport);
    void connection.close();
  }

  end(): Promise<void> {
    this.#ended = true;
    return this.#connection?.close() ?? Promise.resolve();
  }

  async #connect(ways: Ways): Promise<Connection> {
    const troubles: string[] = [];
    for (const way of ways) {
      let connection: Connection | undefined;
      try {
        const transport = await way();
        const onClose = () => (this.trouble ??= reasonOf('it closed the connection', transport));
        connection = new Connection(transport, onClose, () => void this.#refresh().catch(() => {}));
        await connection.open();
        this.#take(await connection.tools());
        if (this.#ended) throw new Error('it was stopped');
        [this.#failures, this.trouble] = [0, undefined];
        return (this.#connection = connection);
      } catch (error) {
        // The room, and not the server, is at fault.
        if (!connection && error instanceof Refusal) {
          this.trouble = error.message;
          throw error;
        }
        troubles.push(reasonOf(error, connection?.transport));
        void connection?.close();
      }
    }
    this.trouble = troubles[0];
    this.#retryAt = performance.now() + Math.min(MAX_BACKOFF_MS, 500 * 2 ** this.#failures++);
    throw this.unavailable();
  }

  readonly #refresh = shared(async () => {
    if (this.#connection?.isOpen) this.#take(await this.#connection.tools());
    await new Promise((resolve) => setTimeout(resolve, 250).unref());
  });

  #take(tools: Listing[]): void {
    const changed = JSON.stringify(tools) !== JSON.stringify(this.tools);
    this.tools = tools;
    if (changed) this.onToolsChanged();
  }
}

function reasonOf(error: unknown, transport: Transport | undefined): string {
  const ending = transport instanceof RoomTransport ? transport.ending : undefined;
  const innermost = (each: unknown): unknown =>
    each instanceof Error && each.cause instanceof Error ? innermost(each.cause) : each;
  // A word that is cut may be a secret, which would then not be masked.
  const reason = ending ?? messageOf(innermost(error));
  return reason.length > 2500 ? `${reason.slice(0, reason.lastIndexOf(' ', 2500) + 1)}…` : reason;
}
