import { settlesWithin } from '../waiting.ts';
import type { PolicyReader } from './files/reader.ts';
import type { LayerLoader, LayerSource, Listing } from './layer-loader.ts';
import { BASE, layerBelow } from './layers.ts';
import { pace } from './pace.ts';
import { formatProblem, type Problem } from './problems.ts';
import type { Candidate } from './rollout.ts';

/** Each poll checks an eighth of the layers, and continues until it has checked at least `MIN_PATHS_PER_POLL` paths. */
const POLLS_PER_SWEEP = 8;
const MIN_PATHS_PER_POLL = 500;
/** A broken layer is read again at this interval, because no file changes when an unreachable URL comes back. */
const RETRY_MS = 30_000;
/** A layer that waits longer than this for a URL keeps loading in the background, so that it does not delay others. */
const MAX_WAIT_MS = 250;

interface LoadedLayer extends Candidate {
  source: LayerSource;
  listing: Listing;
  retryAt: number;
}

const describe = (problems: Problem[] | undefined) => problems?.map(formatProblem).join('\n');

/**
 * Holds the latest on-disk version of each layer of a policy, and reloads a layer when its files or an ancestor change.
 * It polls, because file system events miss a ConfigMap's symlink swap, an editor's rename, and changes on a shared
 * file system.
 */
export class LayerTree {
  /** The layers by name. A parent always comes before its children. */
  readonly layers = new Map<string, LoadedLayer>();
  /**
   * The layers that were loaded or removed and have not yet stayed unchanged for one poll. They must not be activated,
   * because a half-written file can still be a valid layer.
   */
  readonly pending = new Set<string>();
  readonly #reading = new Map<string, Promise<LayerSource>>();
  /** The layers that the current poll has checked. */
  readonly #checked = new Set<string>();
  /** The layers that the current poll has loaded or removed. */
  readonly #changed = new Set<string>();
  #sweep = this.layers.entries();

  private constructor(private readonly loader: LayerLoader) {}

  static async open(loader: LayerLoader): Promise<LayerTree> {
    const tree = new LayerTree(loader);
    await tree.#load(BASE);
    // A map's iterator also visits entries that are added during the loop, so this waits for slow children too.
    for (const [name, reading] of tree.#reading) {
      await reading;
      await tree.#load(name);
    }
    tree.pending.clear();
    return tree;
  }

  readers(): PolicyReader[] {
    return [...this.layers.values()].flatMap(({ source, listing }) => [source.reader, listing.reader]);
  }

  /** Reloads the layers that changed. Returns the names of pending layers that are unchanged since the last poll. */
  async poll(): Promise<string[]> {
    this.#checked.clear();
    this.#changed.clear();
    const waiting = [...this.pending];
    for (const name of [BASE, ...this.#reading.keys(), ...waiting]) await this.#check(name);
    for (const name of this.#nextSlice()) await this.#check(name);
    const settled = waiting.filter((name) => !this.#changed.has(name) && !this.#isWaiting(name));
    for (const name of settled) this.pending.delete(name);
    return settled;
  }

  #nextSlice(): string[] {
    const { size } = this.layers;
    const names: string[] = [];
    let paths = 0;
    while (names.length < size && (names.length < size / POLLS_PER_SWEEP || paths < MIN_PATHS_PER_POLL)) {
      const next = this.#sweep.next();
      if (next.done) this.#sweep = this.layers.entries();
      else {
        const [name, { source, listing }] = next.value;
        names.push(name);
        paths += source.reader.cost + listing.reader.cost;
      }
    }
    return names;
  }

  /** Reloads a layer if it has changed. Its parent is checked first, because one edit may have changed both. */
  async #check(name: string): Promise<void> {
    if (this.#checked.has(name)) return;
    this.#checked.add(name);
    const below = layerBelow(name);
    if (below !== undefined) await this.#check(below);
    await pace();
    if (this.#changed.has(name) || this.#isWaiting(below)) return;
    const layer = this.layers.get(name);
    if (this.#reading.has(name)) await this.#load(name, !this.pending.has(name));
    else if (layer?.source.reader.hasChanged()) await this.#load(name);
    else if (layer?.listing.reader.hasChanged()) await this.#relist(name, layer);
    else if (layer?.error && performance.now() >= layer.retryAt) await this.#load(name, true);
  }

  /** Returns whether the layer or one of its ancestors is being read in the background. */
  #isWaiting(name: string | undefined): boolean {
    return name !== undefined && (this.#reading.has(name) || this.#isWaiting(layerBelow(name)));
  }

  /** Loads a layer and all of its descendants. A retry that fails with the same error changes nothing. */
  async #load(name: string, isRetry = false): Promise<void> {
    await pace();
    if (!isRetry) this.#markChanged(name);
    const reading = this.#reading.get(name) ?? this.loader.read(name);
    this.#reading.set(name, reading);
    if (!(await settlesWithin(reading, MAX_WAIT_MS))) return;
    this.#reading.delete(name);
    const source = await reading;

    await pace();
    const below = this.layers.get(layerBelow(name) ?? '');
    const listing = this.loader.list(source);
    const candidate = listing.error
      ? { error: listing.error }
      : this.loader.compile(source, below?.listing.index.get(name) ?? [], below?.compiled);
    const before = this.layers.get(name);
    const retryAt = performance.now() + RETRY_MS;
    if (isRetry && before && before.error?.message === candidate.error?.message) {
      before.retryAt = retryAt;
      return;
    }
    this.#markChanged(name);
    this.layers.set(name, { ...candidate, source, listing, retryAt });
    await this.#loadAbove(listing, before?.listing, () => true);
  }

  /** Lists a layer's children again. Loads the ones that are new, or whose name or location problems have changed. */
  async #relist(name: string, layer: LoadedLayer): Promise<void> {
    const before = layer.listing;
    const listing = this.loader.list(layer.source);
    if (listing.error ?? before.error) return this.#load(name);
    layer.listing = listing;
    const isNew = (above: string) => describe(listing.index.get(above)) !== describe(before.index.get(above));
    await this.#loadAbove(listing, before, isNew);
  }

  async #loadAbove(
    now: Listing,
    before: Listing | undefined,
    isDue: (name: string) => boolean,
  ): Promise<void> {
    for (const name of before?.index.keys() ?? []) if (!now.index.has(name)) this.#remove(name);
    for (const name of [...now.index.keys()].filter(isDue)) await this.#load(name);
  }

  #remove(name: string): void {
    for (const above of this.layers.get(name)?.listing.index.keys() ?? []) this.#remove(above);
    this.layers.delete(name);
    this.#reading.delete(name);
    this.#markChanged(name);
  }

  #markChanged(name: string): void {
    this.pending.add(name);
    this.#changed.add(name);
  }
}
