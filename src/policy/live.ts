import { messageOf } from '../errors.ts';
import { repeat } from '../waiting.ts';
import type { Environment } from './environment.ts';
import { PolicyReader } from './files/reader.ts';
import { type LoadedPolicy, loadPolicy } from './load.ts';
import type { Policies, PolicySource } from './policies.ts';
import type { Problem } from './problems.ts';

const LOOK_EVERY_MS = 400;
/** A URL that did not answer changes no file. */
const RETRY_MS = 30_000;

export interface ReloadEvents {
  loaded(warnings: Problem[]): void;
  failed(why: string): void;
}

/**
 * A policy that follows its files. It looks at them and does not ask the system to tell it: that
 * misses a ConfigMap's swapped link, an editor's rename, and any change on a shared file system.
 */
export class LivePolicy implements PolicySource {
  current: Policies;
  readonly warnings: Problem[];
  readonly #listeners = new Set<() => void>();
  #lastSeen = '';
  #failure: { why: string; at: number } | undefined;

  private constructor(
    private readonly path: string,
    private readonly environment: Environment,
    private reader: PolicyReader,
    { policies, warnings }: LoadedPolicy,
  ) {
    this.current = policies;
    this.warnings = warnings;
  }

  static async open(path: string, environment: Environment): Promise<LivePolicy> {
    const reader = new PolicyReader();
    return new LivePolicy(path, environment, reader, await loadPolicy(path, environment, reader));
  }

  /** False while the files hold something else than is in force. */
  get isCurrent(): boolean {
    return !this.#failure;
  }

  onChange(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  follow(events: ReloadEvents, signal: AbortSignal): void {
    repeat(
      LOOK_EVERY_MS,
      signal,
      () => this.#look(events),
      (error) => events.failed(messageOf(error)),
    );
  }

  async #look(events: ReloadEvents): Promise<void> {
    const state = this.reader.state();
    // Half of a file can be a valid policy, so the files must have stayed the same since the last look.
    const settled = state === this.#lastSeen;
    this.#lastSeen = state;
    const changed = state !== this.reader.stateAsRead;
    if (!settled || (!changed && performance.now() - (this.#failure?.at ?? Infinity) < RETRY_MS)) return;

    const reader = new PolicyReader();
    const outcome = await loadPolicy(this.path, this.environment, reader).catch(messageOf);
    // Some of what was read may be of one version, and some of the next.
    if (reader.state() !== reader.stateAsRead || this.reader.state() !== state) return;
    this.reader = reader;
    if (typeof outcome === 'string') {
      if (changed || outcome !== this.#failure?.why) events.failed(outcome);
      this.#failure = { why: outcome, at: performance.now() };
      return;
    }
    this.#failure = undefined;
    this.current = outcome.policies;
    for (const listener of [...this.#listeners]) listener();
    events.loaded(outcome.warnings);
  }
}
