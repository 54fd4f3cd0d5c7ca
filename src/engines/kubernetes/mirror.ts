import { setTimeout as sleep } from 'node:timers/promises';
import { type KubernetesListObject, type KubernetesObject, Watch } from '@kubernetes/client-node';
import { asError } from '../../errors.ts';
import { engineUnavailable } from '../engine.ts';
import type { KubernetesApi } from './api.ts';

const PAGE = 500;
const LONGEST_RETRY_MS = 16_000;
/** The server ends each watch after this long. A watch that lasts much longer has lost its connection. */
const WATCH_SECONDS = 120;

/** Tells an `Informer` which objects to watch, and what to keep of each. */
export interface Source<Item, View> {
  path: string;
  labelSelector: string;
  list(page: {
    labelSelector: string;
    limit: number;
    _continue?: string;
  }): Promise<KubernetesListObject<Item & KubernetesObject>>;
  /** Reduces an object to the view that is cached. */
  viewOf(item: Item): View;
  /** Called with the last view of an object that has been deleted. */
  onGone?(view: View): void;
}

/**
 * Caches the objects of one kind, and keeps them current with a watch. The client library's informer caches whole
 * objects and stops at its first error. This one caches only a small view of each, and retries until it is closed.
 */
export class Mirror<Item extends KubernetesObject, View> {
  readonly #views = new Map<string, View>();
  readonly #listeners = new Map<string, Set<() => void>>();
  #closed = false;
  #endWatch = () => {};
  #version: string | undefined;
  #failure: Error | undefined;

  constructor(
    private readonly api: KubernetesApi,
    private readonly source: Source<Item, View>,
    private readonly retryMs = 1000,
  ) {}

  /** Lists the objects and starts the watch. Throws if the list fails, for example for lack of permission. */
  async open(): Promise<void> {
    await this.#list();
    void this.#follow();
  }

  close(): void {
    this.#closed = true;
    this.#endWatch();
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
  change(name: string, ms: number, signal?: AbortSignal): Promise<void> {
    const listeners = this.#listeners.get(name) ?? new Set();
    return new Promise((resolve) => {
      const done = () => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', done);
        if (listeners.delete(done) && listeners.size === 0) this.#listeners.delete(name);
        resolve();
      };
      const timer = setTimeout(done, ms);
      signal?.addEventListener('abort', done);
      this.#listeners.set(name, listeners.add(done));
    });
  }

  /** Waits until the object's view satisfies `condition`. After `timeoutMs` it returns anyway, without throwing. */
  async until(name: string, wanted: (view: View | undefined) => boolean, ms: number): Promise<void> {
    for (const deadline = performance.now() + ms; !wanted(this.get(name)) && performance.now() < deadline;)
      await this.change(name, deadline - performance.now());
  }

  async #list(): Promise<void> {
    const { labelSelector } = this.source;
    const missing = new Set(this.#views.keys());
    let page: KubernetesListObject<Item> | undefined;
    do {
      page = await this.source.list({ labelSelector, limit: PAGE, _continue: page?.metadata?._continue });
      for (const item of page.items) missing.delete(this.#put(item));
    } while (page.metadata?._continue);
    for (const name of missing) this.#drop(name);
    this.#version = page.metadata?.resourceVersion;
    this.#failure = undefined;
  }

  async #follow(): Promise<void> {
    for (let pause = this.retryMs; !this.#closed;) {
      const began = performance.now();
      try {
        if (!this.#version) await this.#list();
        await this.#watch();
        pause = this.retryMs;
      } catch (error) {
        this.#failure = asError(error);
        const refusal = refusalOf(error);
        // List again, except after a 429: a list would only add load to a server that is overloaded or still starting.
        if (refusal !== 429) this.#version = undefined;
        pause = refusal ? Math.min(LONGEST_RETRY_MS, pause * (1 + Math.random())) : this.retryMs;
      }
      await sleep(Math.max(0, began + pause - performance.now()), undefined, { ref: false });
    }
  }

  #watch(): Promise<void> {
    const { path, labelSelector } = this.source;
    const query = {
      labelSelector,
      resourceVersion: this.#version,
      allowWatchBookmarks: true,
      timeoutSeconds: WATCH_SECONDS,
    };
    let broken = false;
    const hear = (type: string, item: Item) => {
      // An abandoned watch can still deliver events, and these could be older than the next list.
      if (broken) return;
      // An ERROR event means that the resource version has expired. The server ends the watch, and a new list follows.
      this.#version = type === 'ERROR' ? undefined : item.metadata?.resourceVersion;
      if (type === 'ADDED' || type === 'MODIFIED') this.#put(item);
      if (type === 'DELETED') this.#drop(this.#put(item));
    };
    return new Promise((resolve, reject) => {
      if (this.#closed) return resolve();
      const done = (error: unknown) => {
        clearTimeout(overdue);
        broken ||= Boolean(error);
        if (error) reject(asError(error));
        else resolve();
      };
      const overdue = setTimeout(
        () => done(new Error('the watch has stopped responding')),
        1250 * WATCH_SECONDS,
      ).unref();
      const watching = new Watch(this.api.config).watch(path, query, hear, done);
      // If the server refuses the watch, the client calls `done` before this promise resolves.
      watching.then(() => {
        if (!broken) this.#failure = undefined;
      }, done);
      this.#endWatch();
      this.#endWatch = () => void watching.then((watch) => watch.abort(), done);
    });
  }

  #put(item: Item): string {
    const name = item.metadata?.name ?? '';
    this.#views.set(name, this.source.viewOf(item));
    this.#tell(name);
    return name;
  }

  #drop(name: string): void {
    const view = this.#views.get(name);
    if (view !== undefined) this.source.onGone?.(view);
    this.#views.delete(name);
    this.#tell(name);
  }

  #tell(name: string): void {
    for (const listener of [...(this.#listeners.get(name) ?? [])]) listener();
  }
}

/** Returns the HTTP status with which the server refused a watch, or `undefined` for any other error. */
function refusalOf(error: unknown): unknown {
  return error instanceof Error && 'statusCode' in error ? error.statusCode : undefined;
}
