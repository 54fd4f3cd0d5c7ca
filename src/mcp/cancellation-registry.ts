import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { CancelledError } from '../calls/result.ts';
import {
  type ProtocolEra,
  type McpRequestContext,
  getJsonRpcMethod,
  buildSessionKey,
} from './request-context.ts';

const cancellationSchema = z.object({
  params: z.object({ requestId: z.union([z.string().max(256), z.number()]) }),
});

/**
 * Connects cancellations to the requests that they cancel. Before revision 2026-07-28, a client cancels with a
 * `notifications/cancelled` message, which arrives in a separate HTTP request.
 */
export class CancellationRegistry {
  readonly #controllers = new Map<string, AbortController>();
  /** Cancellations that arrived before their request, which can happen when they use different connections. */
  readonly #earlyCancellations = new LRUCache<string, true>({ max: 1000, ttl: 10_000 });

  /**
   * Runs `work` with a signal that aborts when the client cancels the request. Closing the connection counts as
   * cancelling only from revision 2026-07-28 on.
   */
  async run<T>(
    requestContext: McpRequestContext,
    era: ProtocolEra,
    requestId: string | number,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    if (era === 'modern' || requestContext.isConnectionScoped) return work(requestContext.clientGone);
    const key = buildRequestKey(requestContext, requestId);
    const controller = new AbortController();
    this.#controllers.set(key, controller);
    if (this.#earlyCancellations.has(key)) {
      this.#earlyCancellations.delete(key);
      cancel(controller);
    }
    try {
      return await work(controller.signal);
    } finally {
      if (this.#controllers.get(key) === controller) this.#controllers.delete(key);
    }
  }

  /** Cancels every request that a `notifications/cancelled` message in the body names. */
  applyCancellations(requestContext: McpRequestContext): void {
    for (const message of [requestContext.body].flat()) {
      const params =
        getJsonRpcMethod(message) === 'notifications/cancelled' &&
        cancellationSchema.safeParse(message).data?.params;
      if (!params) continue;
      const key = buildRequestKey(requestContext, params.requestId);
      const controller = this.#controllers.get(key);
      if (controller) cancel(controller);
      // Remember it only for a session. Without one, another client with the same token may reuse the request id.
      else if (requestContext.sessionId) this.#earlyCancellations.set(key, true);
    }
  }
}

function cancel(controller: AbortController): void {
  controller.abort(new CancelledError('The client cancelled the call.'));
}

function buildRequestKey({ caller, sessionId }: McpRequestContext, requestId: string | number): string {
  return buildSessionKey(caller, sessionId) + JSON.stringify(requestId);
}
