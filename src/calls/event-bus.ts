import { z } from 'zod';
import { TypedEmitter } from '../util/typed-emitter.ts';

/** An event announces a change that clients may be waiting for. Without `room`, it concerns the whole tenant. */
export const gatewayEventSchema = z.object({
  kind: z.enum(['tools', 'presets', 'channel', 'delivery']),
  tenant: z.string(),
  room: z.string().optional(),
});
export type GatewayEvent = z.infer<typeof gatewayEventSchema>;

/** Delivers events to the listeners in this gateway and on the other replicas. An event to a replica can be lost. */
export class EventBus {
  readonly #listeners = new Map<string, Set<(event: GatewayEvent) => void>>();
  readonly #webhooks = new TypedEmitter<{ delivery: [] }>();

  /** `sendToPeers` passes an event on to the other replicas, if there are any. */
  constructor(private readonly sendToPeers: (event: GatewayEvent) => void) {}

  publish(event: GatewayEvent): void {
    this.publishLocally(event);
    this.sendToPeers(event);
  }

  /** Calls the listeners in this gateway only. This is for an event that came from another replica. */
  publishLocally(event: GatewayEvent): void {
    if (event.kind === 'delivery') return this.#webhooks.emit('delivery');
    for (const listener of [...(this.#listeners.get(event.tenant) ?? [])]) listener(event);
  }

  /** Subscribes to the events of one room and of its whole tenant. Returns a function that unsubscribes. */
  subscribe(tenant: string, room: string, listener: (event: GatewayEvent) => void): () => void {
    const filtered = (event: GatewayEvent) => {
      if (event.room === undefined || event.room === room) listener(event);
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
