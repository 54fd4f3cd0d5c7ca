import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { Cancelled } from '../calls/result.ts';
import { type Era, type McpExchange, methodOf, sessionKey } from './exchange.ts';

const cancellation = z.object({
  params: z.object({ requestId: z.union([z.string().max(256), z.number()]) }),
});

/**
 * Connects cancellations to the requests that they cancel. Before revision 2026-07-28, a client cancels with a
 * `notifications/cancelled` message, which arrives in a separate HTTP request.
 */
export class Cancellations {
  readonly #calls = new Map<string, AbortController>();
  /** Cancellations that arrived before their request, which can happen when they use different connections. */
  readonly #early = new LRUCache<string, true>({ max: 1000, ttl: 10_000 });

  /**
   * Runs `work` with a signal that aborts when the client cancels the request. Closing the connection counts as
   * cancelling only from revision 2026-07-28 on.
   */
  async run<T>(
    exchange: McpExchange,
    era: Era,
    requestId: string | number,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    if (era === 'modern' || exchange.lasting) return work(exchange.gone);
    const key = keyOf(exchange, requestId);
    const controller = new AbortController();
    this.#calls.set(key, controller);
    if (this.#early.has(key)) {
      this.#early.delete(key);
      cancel(controller);
    }
    try {
      return await work(controller.signal);
    } finally {
      if (this.#calls.get(key) === controller) this.#calls.delete(key);
    }
  }

  /** Cancels every request that a `notifications/cancelled` message in the body names. */
  hear(exchange: McpExchange): void {
    for (const message of [exchange.body].flat()) {
      const params =
        methodOf(message) === 'notifications/cancelled' && cancellation.safeParse(message).data?.params;
      if (!params) continue;
      const key = keyOf(exchange, params.requestId);
      const controller = this.#calls.get(key);
      if (controller) cancel(controller);
      // Remember it only for a session. Without one, another client with the same token may reuse the request id.
      else if (exchange.session) this.#early.set(key, true);
    }
  }
}

function cancel(controller: AbortController): void {
  controller.abort(new Cancelled('The client cancelled the call.'));
}

function keyOf({ caller, session }: McpExchange, requestId: string | number): string {
  return sessionKey(caller, session) + JSON.stringify(requestId);
}
