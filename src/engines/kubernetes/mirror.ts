import { setTimeout as sleep } from 'node:timers/promises';
import { type KubernetesListObject, type KubernetesObject, Watch } from '@kubernetes/client-node';
import { asError } from '../../errors.ts';
import { engineUnavailable } from '../engine.ts';
import type { KubernetesApi } from './api.ts';

const PAGE = 500;
const LONGEST_RETRY_MS = 16_000;
/** The server ends a watch after this long, and one that outlasts it by far has lost its connection. */
const WATCH_SECONDS = 120;

export interface Source<Item, View> {
  path: string;
  labelSelector: string;
  list(page: {
    labelSelector: string;
    limit: number;
    _continue?: string;
  }): Promise<KubernetesListObject<Item & KubernetesObject>>;
  viewOf(item: Item): View;
  /** Called with the last view of an object that has gone. */
  onGone?(view: View): void;
}

/**
 * The objects of one kind, kept current by a watch. The client's own informer holds every object whole,
 * and stops at its first error. This holds only a view of each, and goes on until it is closed.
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

  /** Resolves once it has every object, and throws where it may not list them. */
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

  /** Throws while the watch is broken, since objects may then be missing. */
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

  /** Waits up to `ms` for the object to be as `wanted` says. */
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
        // A server that is overloaded, or still fills its cache, would only be set back by a list.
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
      // One that was given up may wake, with news that is older than the next list.
      if (broken) return;
      // An error says that the version is too old: the server then ends the watch, and the list is read anew.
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
        () => done(new Error('the watch has gone silent')),
        1250 * WATCH_SECONDS,
      ).unref();
      const watching = new Watch(this.api.config).watch(path, query, hear, done);
      // The client reports a refusal before it resolves.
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

/** The status with which the server has refused a watch. */
function refusalOf(error: unknown): unknown {
  return error instanceof Error && 'statusCode' in error ? error.statusCode : undefined;
}
