import { randomUUID } from 'node:crypto';
import type { Response } from 'express';
import type { Caller } from '../../calls/caller.ts';
import { buildSessionKey } from '../../mcp/request-context.ts';
import type { ListChangeWatcher } from '../../mcp/list-change-watcher.ts';
import { HttpError } from '../http-error.ts';
import { McpResponse } from './mcp-response.ts';

const MAX_STREAMS_PER_TENANT = 2000;
/** Caps a stream's lifetime, because a timer cannot wait indefinitely. Clients open a new stream when one ends. */
const MAX_STREAM_LIFETIME_MS = 86_400_000;

/**
 * Tracks the long-lived SSE streams on which MCP clients wait for change notifications, and limits how many each
 * tenant has. A stream ends when its token expires, or when the gateway shuts down.
 */
export class NotificationStreamRegistry {
  readonly #streamsByTenant = new Map<string, Set<AbortController>>();
  /** The GET streams of each MCP session, oldest first. */
  readonly #responsesBySession = new Map<string, McpResponse[]>();
  #closed = false;

  constructor(private readonly listChanges: ListChangeWatcher) {}

  /**
   * Counts a new stream against its tenant's limit, and returns a signal that aborts when the stream must end.
   * Throws a 429 error if the tenant is at the limit.
   */
  register({ tenant }: Caller, expiresAt: number, response: Response): AbortSignal {
    const streams = this.#streamsByTenant.get(tenant) ?? new Set();
    if (streams.size >= MAX_STREAMS_PER_TENANT) {
      const message = `The tenant has ${MAX_STREAMS_PER_TENANT} streams open on this gateway.`;
      throw new HttpError(429, 'quota_exceeded', message, { 'Retry-After': '30' });
    }
    const controller = new AbortController();
    const timer = setTimeout(
      () => controller.abort(),
      Math.min(MAX_STREAM_LIFETIME_MS, expiresAt - Date.now()),
    );
    const unregister = () => {
      clearTimeout(timer);
      controller.abort();
      if (streams.delete(controller) && streams.size === 0) this.#streamsByTenant.delete(tenant);
    };
    this.#streamsByTenant.set(tenant, streams.add(controller));
    response.once('close', unregister);
    if (this.#closed || response.closed) unregister();
    return controller.signal;
  }

  /**
   * Responds to a GET with a stream of `list_changed` notifications, which is how clients of MCP revisions before
   * 2026-07-28 listen. If a session has several streams, only the newest one receives notifications.
   */
  serveGetStream(
    caller: Caller,
    session: string | undefined,
    endSignal: AbortSignal,
    response: Response,
  ): void {
    const mcpResponse = new McpResponse(response);
    const key = buildSessionKey(caller, session ?? randomUUID());
    const getOtherResponses = () =>
      this.#responsesBySession.get(key)?.filter((each) => each !== mcpResponse) ?? [];
    this.#responsesBySession.set(key, [...getOtherResponses(), mcpResponse]);
    mcpResponse.keepAlive();
    const unwatch = this.listChanges.watch(caller, (listName) => {
      if (!response.writableNeedDrain && this.#responsesBySession.get(key)?.at(-1) === mcpResponse)
        mcpResponse.notify({ method: `notifications/${listName}/list_changed` });
    });
    const finish = () => {
      unwatch();
      if (getOtherResponses().length > 0) this.#responsesBySession.set(key, getOtherResponses());
      else this.#responsesBySession.delete(key);
      mcpResponse.end();
    };
    if (endSignal.aborted) finish();
    else endSignal.addEventListener('abort', finish);
  }

  /** Ends every open stream. A stream that is opened later ends immediately. */
  close(): void {
    this.#closed = true;
    for (const controller of [...this.#streamsByTenant.values()].flatMap((streams) => [...streams]))
      controller.abort();
  }
}
