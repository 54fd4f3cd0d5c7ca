import { randomUUID } from 'node:crypto';
import type { Response } from 'express';
import type { Caller } from '../calls/caller.ts';
import { sessionKey } from '../mcp/exchange.ts';
import type { ListChanges } from '../mcp/list-changes.ts';
import { HttpError } from './http-error.ts';
import { Outlet } from './outlet.ts';

const MAX_FOR_A_TENANT = 2000;
/** Caps a stream's lifetime, because a timer cannot wait indefinitely. Clients open a new stream when one ends. */
const MAX_MS = 86_400_000;

/**
 * Tracks the long-lived SSE streams on which MCP clients wait for change notifications, and limits how many each
 * tenant has. A stream ends when its token expires, or when the gateway shuts down.
 */
export class NoticeStreams {
  readonly #open = new Map<string, Set<AbortController>>();
  /** The GET streams of each MCP session, oldest first. */
  readonly #bySession = new Map<string, Outlet[]>();
  #closed = false;

  constructor(private readonly changes: ListChanges) {}

  /**
   * Counts a new stream against its tenant's limit, and returns a signal that aborts when the stream must end.
   * Throws a 429 error if the tenant is at the limit.
   */
  admit({ tenant }: Caller, expiresAt: number, response: Response): AbortSignal {
    const streams = this.#open.get(tenant) ?? new Set();
    if (streams.size >= MAX_FOR_A_TENANT) {
      const message = `The tenant has ${MAX_FOR_A_TENANT} streams open on this gateway.`;
      throw new HttpError(429, 'quota_exceeded', message, { 'Retry-After': '30' });
    }
    const end = new AbortController();
    const timer = setTimeout(() => end.abort(), Math.min(MAX_MS, expiresAt - Date.now()));
    const forget = () => {
      clearTimeout(timer);
      end.abort();
      if (streams.delete(end) && streams.size === 0) this.#open.delete(tenant);
    };
    this.#open.set(tenant, streams.add(end));
    response.once('close', forget);
    if (this.#closed || response.closed) forget();
    return end.signal;
  }

  /**
   * Responds to a GET with a stream of `list_changed` notifications, which is how clients of MCP revisions before
   * 2026-07-28 listen. If a session has several streams, only the newest one receives notifications.
   */
  serve(caller: Caller, session: string | undefined, end: AbortSignal, response: Response): void {
    const outlet = new Outlet(response);
    const key = sessionKey(caller, session ?? randomUUID());
    const others = () => this.#bySession.get(key)?.filter((each) => each !== outlet) ?? [];
    this.#bySession.set(key, [...others(), outlet]);
    outlet.keepAlive();
    const unwatch = this.changes.watch(caller, (list) => {
      if (!response.writableNeedDrain && this.#bySession.get(key)?.at(-1) === outlet)
        outlet.notify({ method: `notifications/${list}/list_changed` });
    });
    const finish = () => {
      unwatch();
      if (others().length > 0) this.#bySession.set(key, others());
      else this.#bySession.delete(key);
      outlet.end();
    };
    if (end.aborted) finish();
    else end.addEventListener('abort', finish);
  }

  /** Ends every open stream. A stream that is opened later ends immediately. */
  close(): void {
    this.#closed = true;
    for (const end of [...this.#open.values()].flatMap((streams) => [...streams])) end.abort();
  }
}
