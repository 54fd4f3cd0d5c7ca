import type { Transport } from '@modelcontextprotocol/client';
import type { ToolDefinition } from '../../calls/tool.ts';
import { getErrorMessage, Refusal } from '../../errors.ts';
import { singleFlight } from '../../util/async.ts';
import { UpstreamConnection } from './upstream-connection.ts';
import { RoomStdioTransport } from './transports.ts';

export type UpstreamHealth = 'online' | 'degraded' | 'offline';

const MAX_BACKOFF_MS = 30_000;

/** Functions that each create a transport to the same server. They are tried in order until one connects. */
export type TransportFactories = (() => Transport | Promise<Transport>)[];

/** One room's session with one upstream server. It connects on demand and reconnects after failures. */
export class UpstreamSession {
  /** The tools that the server listed most recently, or `undefined` if it has never listed any. */
  tools: ToolDefinition[] | undefined;
  /** The most recent error message. A successful connection or call clears it. */
  lastError: string | undefined;
  /** When the session was last used, by `performance.now()`. */
  lastUsedAt = performance.now();
  activeCalls = 0;
  #connection: UpstreamConnection | undefined;
  #connecting: Promise<UpstreamConnection> | undefined;
  #consecutiveFailures = 0;
  #retryAt = 0;
  #hasEnded = false;

  /** `settingsHash` identifies the settings that the session was created with, including the values of secrets. */
  constructor(
    readonly server: string,
    readonly settingsHash: string,
    private readonly onToolsChanged: () => void,
  ) {}

  get health(): UpstreamHealth {
    return !this.#connection?.isOpen ? 'offline' : this.lastError ? 'degraded' : 'online';
  }

  /**
   * Returns the open connection, starting the server or connecting to it if necessary. Throws a `Refusal` if that
   * fails, and during the exponential backoff that follows a failure.
   */
  async getConnection(transportFactories: TransportFactories): Promise<UpstreamConnection> {
    this.lastUsedAt = performance.now();
    if (this.#connection?.isOpen) return this.#connection;
    if (!this.#connecting && performance.now() < this.#retryAt) throw this.createUnavailableRefusal();
    this.#connecting ??= this.#connect(transportFactories).finally(() => (this.#connecting = undefined));
    return this.#connecting;
  }

  createUnavailableRefusal(): Refusal {
    const retryAfterSeconds = Math.max(1, Math.ceil((this.#retryAt - performance.now()) / 1000));
    return new Refusal('server_unavailable', `The server ${this.server} is offline: ${this.lastError}`, {
      retryAfterSeconds,
    });
  }

  /** Records the error and closes the connection, so that the next call opens a new one. */
  dropConnection(connection: UpstreamConnection, error: unknown): void {
    this.lastError = describeFailure(error, connection.transport);
    void connection.close();
  }

  /** Closes the session permanently. A connection attempt that is in progress fails. */
  end(): Promise<void> {
    this.#hasEnded = true;
    return this.#connection?.close() ?? Promise.resolve();
  }

  async #connect(transportFactories: TransportFactories): Promise<UpstreamConnection> {
    const errors: string[] = [];
    for (const createTransport of transportFactories) {
      let connection: UpstreamConnection | undefined;
      try {
        const transport = await createTransport();
        const onClose = () => (this.lastError ??= describeFailure('it closed the connection', transport));
        connection = new UpstreamConnection(
          transport,
          onClose,
          () => void this.#refreshTools().catch(() => {}),
        );
        await connection.open();
        this.#updateTools(await connection.listTools());
        if (this.#hasEnded) throw new Error('it was stopped');
        this.#consecutiveFailures = 0;
        this.lastError = undefined;
        this.#connection = connection;
        return connection;
      } catch (error) {
        // The room could not be prepared. That is not the server's fault, so there is no backoff.
        if (!connection && error instanceof Refusal) {
          this.lastError = error.message;
          throw error;
        }
        errors.push(describeFailure(error, connection?.transport));
        void connection?.close();
      }
    }
    this.lastError = errors[0];
    this.#retryAt = performance.now() + Math.min(MAX_BACKOFF_MS, 500 * 2 ** this.#consecutiveFailures++);
    throw this.createUnavailableRefusal();
  }

  /** Lists the tools again. The pause limits how often a server's notifications can trigger this. */
  readonly #refreshTools = singleFlight(async () => {
    if (this.#connection?.isOpen) this.#updateTools(await this.#connection.listTools());
    await new Promise((resolve) => setTimeout(resolve, 250).unref());
  });

  #updateTools(tools: ToolDefinition[]): void {
    const changed = JSON.stringify(tools) !== JSON.stringify(this.tools);
    this.tools = tools;
    if (changed) this.onToolsChanged();
  }
}

/** Returns a message of bounded length that says why a connection failed or closed. */
function describeFailure(error: unknown, transport: Transport | undefined): string {
  const closeReason = transport instanceof RoomStdioTransport ? transport.closeReason : undefined;
  const findRootCause = (candidate: unknown): unknown =>
    candidate instanceof Error && candidate.cause instanceof Error
      ? findRootCause(candidate.cause)
      : candidate;
  const reason = closeReason ?? getErrorMessage(findRootCause(error));
  // Truncate only between words, because a secret that is cut in half would not be redacted.
  return reason.length > 2500 ? `${reason.slice(0, reason.lastIndexOf(' ', 2500) + 1)}…` : reason;
}
