import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { Cancelled } from '../calls/result.ts';
import { type Era, type McpExchange, methodOf, sessionKey } from './exchange.ts';

const cancellation = z.object({
  params: z.object({ requestId: z.union([z.string().max(256), z.number()]) }),
});

/** Before 2026-07-28 a client cancels with a notification, which arrives in a request of its own. */
export class Cancellations {
  readonly #calls = new Map<string, AbortController>();
  /** On another connection, a notification can overtake its call. */
  readonly #early = new LRUCache<string, true>({ max: 1000, ttl: 10_000 });

  /** Runs `work` with the signal that cancels its request. Only from 2026-07-28 on does a closed connection do that. */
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
    if (this.#early.has(key) && this.#early.delete(key)) cancel(controller);
    try {
      return await work(controller.signal);
    } finally {
      if (this.#calls.get(key) === controller) this.#calls.delete(key);
    }
  }

  /** Acts on the cancellations in a request's body. */
  hear(exchange: McpExchange): void {
    for (const message of [exchange.body].flat()) {
      const params =
        methodOf(message) === 'notifications/cancelled' && cancellation.safeParse(message).data?.params;
      if (!params) continue;
      const key = keyOf(exchange, params.requestId);
      const controller = this.#calls.get(key);
      if (controller) cancel(controller);
      // Without a session, the id may be used again by another client with the same token.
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
