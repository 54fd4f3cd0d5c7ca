import { setTimeout as sleep } from 'node:timers/promises';
import { type KubernetesListObject, type KubernetesObject, Watch } from '@kubernetes/client-node';
import { toError } from '../../errors.ts';
import { engineUnavailable } from '../engine.ts';
import type { KubernetesApi } from './kubernetes-api.ts';

const PAGE_SIZE = 500;
const MAX_RETRY_DELAY_MS = 16_000;
/** The server ends each watch after this long. A watch that lasts much longer has lost its connection. */
const WATCH_TIMEOUT_SECONDS = 120;

/** Tells an `Informer` which objects to watch, and what to keep of each. */
export interface InformerSource<Item, View> {
  path: string;
  labelSelector: string;
  list(page: {
    labelSelector: string;
    limit: number;
    _continue?: string;
  }): Promise<KubernetesListObject<Item & KubernetesObject>>;
  /** Reduces an object to the view that is cached. */
  toView(item: Item): View;
  /** Called with the last view of an object that has been deleted. */
  onDeleted?(view: View): void;
}

/**
 * Caches the objects of one kind, and keeps them current with a watch. The client library's informer caches whole
 * objects and stops at its first error. This one caches only a small view of each, and retries until it is closed.
 */
export class Informer<Item extends KubernetesObject, View> {
  readonly #views = new Map<string, View>();
  readonly #listeners = new Map<string, Set<() => void>>();
  #closed = false;
  #abortWatch = () => {};
  #resourceVersion: string | undefined;
  #failure: Error | undefined;

  constructor(
    private readonly api: KubernetesApi,
    private readonly source: InformerSource<Item, View>,
    private readonly retryMs = 1000,
  ) {}

  /** Lists the objects and starts the watch. Throws if the list fails, for example for lack of permission. */
  async open(): Promise<void> {
    await this.#list();
    void this.#keepWatching();
  }

  close(): void {
    this.#closed = true;
    this.#abortWatch();
  }

  get(name: string): View | undefined {
    return this.#views.get(name);
  }

  /** Returns all cached views. Throws while the watch is broken, because objects could then be missing. */
  all(): View[] {
    if (this.#failure) throw engineUnavailable(this.#failure);
    return [...this.#views.values()];
  }

  /** Resolves at the object's next change, after `ms`, or when the signal aborts. */
  waitForChange(name: string, timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const listeners = this.#listeners.get(name) ?? new Set();
    return new Promise((resolve) => {
      const done = () => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', done);
        if (listeners.delete(done) && listeners.size === 0) this.#listeners.delete(name);
        resolve();
      };
      const timer = setTimeout(done, timeoutMs);
      signal?.addEventListener('abort', done);
      this.#listeners.set(name, listeners.add(done));
    });
  }

  /** Waits until the object's view satisfies `condition`. After `timeoutMs` it returns anyway, without throwing. */
  async waitUntil(
    name: string,
    condition: (view: View | undefined) => boolean,
    timeoutMs: number,
  ): Promise<void> {
    for (
      const deadline = performance.now() + timeoutMs;
      !condition(this.get(name)) && performance.now() < deadline;
    )
      await this.waitForChange(name, deadline - performance.now());
  }

  async #list(): Promise<void> {
    const { labelSelector } = this.source;
    const missing = new Set(this.#views.keys());
    let page: KubernetesListObject<Item> | undefined;
    do {
      page = await this.source.list({
        labelSelector,
        limit: PAGE_SIZE,
        _continue: page?.metadata?._continue,
      });
      for (const item of page.items) missing.delete(this.#store(item));
    } while (page.metadata?._continue);
    for (const name of missing) this.#delete(name);
    this.#resourceVersion = page.metadata?.resourceVersion;
    this.#failure = undefined;
  }

  async #keepWatching(): Promise<void> {
    for (let delayMs = this.retryMs; !this.#closed;) {
      const startedAt = performance.now();
      try {
        if (!this.#resourceVersion) await this.#list();
        await this.#watch();
        delayMs = this.retryMs;
      } catch (error) {
        this.#failure = toError(error);
        const statusCode = getStatusCode(error);
        // List again, except after a 429: a list would only add load to a server that is overloaded or still starting.
        if (statusCode !== 429) this.#resourceVersion = undefined;
        delayMs = statusCode ? Math.min(MAX_RETRY_DELAY_MS, delayMs * (1 + Math.random())) : this.retryMs;
      }
      await sleep(Math.max(0, startedAt + delayMs - performance.now()), undefined, { ref: false });
    }
  }

  #watch(): Promise<void> {
    const { path, labelSelector } = this.source;
    const query = {
      labelSelector,
      resourceVersion: this.#resourceVersion,
      allowWatchBookmarks: true,
      timeoutSeconds: WATCH_TIMEOUT_SECONDS,
    };
    let isBroken = false;
    const onEvent = (type: string, item: Item) => {
      // An abandoned watch can still deliver events, and these could be older than the next list.
      if (isBroken) return;
      // An ERROR event means that the resource version has expired. The server ends the watch, and a new list follows.
      this.#resourceVersion = type === 'ERROR' ? undefined : item.metadata?.resourceVersion;
      if (type === 'ADDED' || type === 'MODIFIED') this.#store(item);
      if (type === 'DELETED') this.#delete(this.#store(item));
    };
    return new Promise((resolve, reject) => {
      if (this.#closed) return resolve();
      const done = (error: unknown) => {
        clearTimeout(stallTimer);
        isBroken ||= Boolean(error);
        if (error) reject(toError(error));
        else resolve();
      };
      const stallTimer = setTimeout(
        () => done(new Error('the watch has stopped responding')),
        1250 * WATCH_TIMEOUT_SECONDS,
      ).unref();
      const watching = new Watch(this.api.config).watch(path, query, onEvent, done);
      // If the server refuses the watch, the client calls `done` before this promise resolves.
      watching.then(() => {
        if (!isBroken) this.#failure = undefined;
      }, done);
      this.#abortWatch();
      this.#abortWatch = () => void watching.then((watch) => watch.abort(), done);
    });
  }

  #store(item: Item): string {
    const name = item.metadata?.name ?? '';
    this.#views.set(name, this.source.toView(item));
    this.#notify(name);
    return name;
  }

  #delete(name: string): void {
    const view = this.#views.get(name);
    if (view !== undefined) this.source.onDeleted?.(view);
    this.#views.delete(name);
    this.#notify(name);
  }

  #notify(name: string): void {
    for (const listener of [...(this.#listeners.get(name) ?? [])]) listener();
  }
}

/** Returns the HTTP status with which the server refused a watch, or `undefined` for any other error. */
function getStatusCode(error: unknown): unknown {
  return error instanceof Error && 'statusCode' in error ? error.statusCode : undefined;
}
