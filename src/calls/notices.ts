import { z } from 'zod';

/** Something has changed that clients may be waiting to hear of. Without a room, it concerns the whole tenant. */
export const notice = z.object({
  kind: z.enum(['tools', 'presets', 'channel', 'delivery']),
  tenant: z.string(),
  room: z.string().optional(),
});
export type Notice = z.infer<typeof notice>;

export class Notices {
  /** Tells the other replicas, as far as they can be reached. */
  spread: (notice: Notice) => void = () => {};
  onDelivery: () => void = () => {};
  readonly #listeners = new Map<string, Set<(notice: Notice) => void>>();

  publish(news: Notice): void {
    this.deliver(news);
    this.spread(news);
  }

  deliver(news: Notice): void {
    if (news.kind === 'delivery') return this.onDelivery();
    for (const listener of [...(this.#listeners.get(news.tenant) ?? [])]) listener(news);
  }

  /** Gives the function that stops the calls. */
  listen(tenant: string, room: string, listener: (notice: Notice) => void): () => void {
    const own = (news: Notice) => void (room === (news.room ?? room) && listener(news));
    const listeners = this.#listeners.get(tenant) ?? new Set();
    this.#listeners.set(tenant, listeners.add(own));
    return () => void (listeners.delete(own) && listeners.size === 0 && this.#listeners.delete(tenant));
  }
}
