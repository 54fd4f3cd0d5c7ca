import type { Transport } from '@modelcontextprotocol/client';
import { Refusal } from '../../errors.ts';
import type { ToolList } from './tool-list.ts';
import { UpstreamConnection } from './upstream-connection.ts';
import { describeFailure, isSafeToRetry, mentionsSession } from './upstream-errors.ts';

export type UpstreamHealth = 'online' | 'degraded' | 'offline';

const MAX_BACKOFF_MS = 30_000;
/** The pause after a refresh of the tool list, which limits how often a server or a caller can trigger one. */
const REFRESH_PAUSE_MS = 250;
const MAX_REFRESH_PAUSE_MS = 8000;
/** The age at which a list is refreshed on its next use. A server can restart with other tools and not announce it. */
const MAX_LIST_AGE_MS = 30_000;
const MAX_INCOMPLETE_LIST_AGE_MS = 2000;

const pause = (durationMs: number) => new Promise((resolve) => setTimeout(resolve, durationMs).unref());

/** Functions that each create a transport to the same server. They are tried in order until one connects. */
export type TransportFactories = (() => Transport | Promise<Transport>)[];

/** One room's session with one upstream server. It connects on demand and reconnects after failures. */
export class UpstreamSession {
  /** The tools that the server listed most recently, or `undefined` if it has never listed any. */
  toolList: ToolList | undefined;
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
  #listedAt = 0;
  /** The refresh that has been requested and has not started yet. */
  #queuedRefresh: Promise<boolean> | undefined;
  /** Resolves when the next refresh may start. */
  #refreshAllowed: Promise<unknown> = Promise.resolve();
  #hasUnreadNotification = false;
  /** How many refreshes in a row followed a `list_changed` notification and found no change. */
  #falseNotifications = 0;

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

  /** Records the error and retires the connection, so that the next call opens a new one. */
  dropConnection(connection: UpstreamConnection, error: unknown): void {
    if (connection === this.#connection) this.lastError = describeFailure(error, connection.transport);
    connection.retire();
  }

  /**
   * Lists the tools again, and drops the connection if that shows that the session is gone. The listing starts after
   * this call, because one that is already running may miss a change. Returns whether it succeeded, and never rejects.
   */
  refreshTools(): Promise<boolean> {
    if (this.#queuedRefresh) return this.#queuedRefresh;
    const refresh = this.#refreshAllowed.then(() => this.#runRefresh());
    this.#queuedRefresh = refresh;
    // Some servers answer every listing with `list_changed`, so the pause grows while nothing changes.
    this.#refreshAllowed = refresh.then(() =>
      pause(
        Math.min(MAX_REFRESH_PAUSE_MS, REFRESH_PAUSE_MS * 2 ** Math.max(0, this.#falseNotifications - 3)),
      ),
    );
    return refresh;
  }

  /** Refreshes the tool list if it is old. Never rejects. */
  async refreshToolsIfStale(): Promise<void> {
    const maxAgeMs = this.toolList?.incompleteReason ? MAX_INCOMPLETE_LIST_AGE_MS : MAX_LIST_AGE_MS;
    if (this.#connection?.isOpen && performance.now() - this.#listedAt > maxAgeMs) await this.refreshTools();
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
        const onClose = () => {
          if (connection === this.#connection)
            this.lastError ??= describeFailure('it closed the connection', transport);
        };
        connection = new UpstreamConnection(transport, onClose, () => {
          this.#hasUnreadNotification = true;
          void this.refreshTools();
        });
        await connection.open();
        this.#updateTools(await connection.listTools(this.toolList?.tools));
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

  async #runRefresh(): Promise<boolean> {
    await this.#connecting?.catch(() => {});
    const wasNotified = this.#hasUnreadNotification;
    this.#hasUnreadNotification = false;
    this.#queuedRefresh = undefined;
    const connection = this.#connection;
    if (!connection?.isOpen) return false;
    this.#listedAt = performance.now();
    try {
      const toolList = await connection.listTools(this.toolList?.tools);
      // A newer connection has a newer list.
      if (connection !== this.#connection) return true;
      const hasChanged = this.#updateTools(toolList);
      this.#falseNotifications = wasNotified && !hasChanged ? this.#falseNotifications + 1 : 0;
      return true;
    } catch (error) {
      if (isSafeToRetry(error, connection.transport) || mentionsSession(error))
        this.dropConnection(connection, error);
      else if (this.toolList && connection === this.#connection)
        this.toolList = {
          ...this.toolList,
          incompleteReason: `Its tool list could not be refreshed: ${describeFailure(error, connection.transport)}`,
        };
      return false;
    }
  }

  /** Stores a list, and returns whether its tools differ from the previous ones. */
  #updateTools(toolList: ToolList): boolean {
    const hasChanged = JSON.stringify(toolList.tools) !== JSON.stringify(this.toolList?.tools);
    this.toolList = toolList;
    this.#listedAt = performance.now();
    if (hasChanged) this.onToolsChanged();
    return hasChanged;
  }
}
