import { z } from 'zod';
import { TypedEmitter } from '../util/typed-emitter.ts';

/** An event announces a change that clients may be waiting for. Without `room`, it concerns the whole tenant. */
export const notice = z.object({
  kind: z.enum(['tools', 'presets', 'channel', 'delivery']),
  tenant: z.string(),
  room: z.string().optional(),
});
export type Notice = z.infer<typeof notice>;

/** Delivers events to the listeners in this gateway and on the other replicas. An event to a replica can be lost. */
export class Notices {
  readonly #listeners = new Map<string, Set<(notice: Notice) => void>>();
  readonly #webhooks = new TypedEmitter<{ delivery: [] }>();

  /** `sendToPeers` passes an event on to the other replicas, if there are any. */
  constructor(private readonly sendToPeers: (notice: Notice) => void) {}

  publish(notice: Notice): void {
    this.deliver(notice);
    this.sendToPeers(notice);
  }

  /** Calls the listeners in this gateway only. This is for an event that came from another replica. */
  deliver(notice: Notice): void {
    if (notice.kind === 'delivery') return this.#webhooks.emit('delivery');
    for (const listener of [...(this.#listeners.get(notice.tenant) ?? [])]) listener(notice);
  }

  /** Subscribes to the events of one room and of its whole tenant. Returns a function that unsubscribes. */
  listen(tenant: string, room: string, listener: (notice: Notice) => void): () => void {
    const filtered = (notice: Notice) => {
      if (notice.room === undefined || notice.room === room) listener(notice);
    };
    const listeners = this.#listeners.get(tenant) ?? new Set();
    this.#listeners.set(tenant, listeners.add(filtered));
    return () => {
      const wasSubscribed = listeners.delete(filtered);
      if (wasSubscribed && listeners.size === 0) this.#listeners.delete(tenant);
    };
  }

  /** Subscribes to the arrival of webhook deliveries, for all tenants. */
  onWebhookDelivery(listener: () => void): void {
    this.#webhooks.on('delivery', listener);
  }
}
