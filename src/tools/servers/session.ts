import type { Transport } from '@modelcontextprotocol/client';
import type { Listing } from '../../calls/tool.ts';
import { messageOf, Refusal } from '../../errors.ts';
import { shared } from '../../waiting.ts';
import { Connection } from './connection.ts';
import { RoomTransport } from './transports.ts';

export type Health = 'online' | 'degraded' | 'offline';

const MAX_BACKOFF_MS = 30_000;

/** Functions that each create a transport to the same server. They are tried in order until one connects. */
export type Ways = (() => Transport | Promise<Transport>)[];

/** One room's session with one upstream server. It connects on demand and reconnects after failures. */
export class Session {
  /** The tools that the server listed most recently, or `undefined` if it has never listed any. */
  tools: Listing[] | undefined;
  /** The most recent error message. A successful connection or call clears it. */
  trouble: string | undefined;
  /** When the session was last used, by `performance.now()`. */
  usedAt = performance.now();
  calls = 0;
  #connection: Connection | undefined;
  #connecting: Promise<Connection> | undefined;
  #failures = 0;
  #retryAt = 0;
  #ended = false;

  /** `settingsHash` identifies the settings that the session was created with, including the values of secrets. */
  constructor(
    readonly server: string,
    readonly settings: string,
    private readonly onToolsChanged: () => void,
  ) {}

  get health(): Health {
    return !this.#connection?.isOpen ? 'offline' : this.trouble ? 'degraded' : 'online';
  }

  /**
   * Returns the open connection, starting the server or connecting to it if necessary. Throws a `Refusal` if that
   * fails, and during the exponential backoff that follows a failure.
   */
  async getConnection(ways: Ways): Promise<Connection> {
    this.usedAt = performance.now();
    if (this.#connection?.isOpen) return this.#connection;
    if (!this.#connecting && performance.now() < this.#retryAt) throw this.unavailable();
    this.#connecting ??= this.#connect(ways).finally(() => (this.#connecting = undefined));
    return this.#connecting;
  }

  unavailable(): Refusal {
    const retryAfterSeconds = Math.max(1, Math.ceil((this.#retryAt - performance.now()) / 1000));
    return new Refusal('server_unavailable', `The server ${this.server} is offline: ${this.trouble}`, {
      retryAfterSeconds,
    });
  }

  /** Records the error and closes the connection, so that the next call opens a new one. */
  drop(connection: Connection, error: unknown): void {
    this.trouble = reasonOf(error, connection.transport);
    void connection.close();
  }

  /** Closes the session permanently. A connection attempt that is in progress fails. */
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
        this.#failures = 0;
        this.trouble = undefined;
        this.#connection = connection;
        return connection;
      } catch (error) {
        // The room could not be prepared. That is not the server's fault, so there is no backoff.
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

  /** Lists the tools again. The pause limits how often a server's notifications can trigger this. */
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

/** Returns a message of bounded length that says why a connection failed or closed. */
function reasonOf(error: unknown, transport: Transport | undefined): string {
  const ending = transport instanceof RoomTransport ? transport.ending : undefined;
  const innermost = (each: unknown): unknown =>
    each instanceof Error && each.cause instanceof Error ? innermost(each.cause) : each;
  const reason = ending ?? messageOf(innermost(error));
  // Truncate only between words, because a secret that is cut in half would not be redacted.
  return reason.length > 2500 ? `${reason.slice(0, reason.lastIndexOf(' ', 2500) + 1)}…` : reason;
}
