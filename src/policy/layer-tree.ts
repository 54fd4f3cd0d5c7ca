import { settlesWithin } from '../waiting.ts';
import type { PolicyReader } from './files/reader.ts';
import type { LayerLoader, LayerSource, Listing } from './layer-loader.ts';
import { BASE, layerBelow } from './layers.ts';
import { pace } from './pace.ts';
import { formatProblem, type Problem } from './problems.ts';
import type { Candidate } from './rollout.ts';

/** One poll checks an eighth of the layers, and more until it has asked about this many paths. */
const POLLS_PER_SWEEP = 8;
const MIN_PATHS_PER_POLL = 500;
/** A URL that did not answer changes no file, so a broken layer is also read again this often. */
const RETRY_MS = 30_000;
/** A layer that waits longer than this for a URL goes on in the background, and the others do not wait for it. */
const MAX_WAIT_MS = 250;

interface LoadedLayer extends Candidate {
  source: LayerSource;
  listing: Listing;
  retryAt: number;
}

const describe = (problems: Problem[] | undefined) => problems?.map(formatProblem).join('\n');

/**
 * The layers of a policy as their files have them, each reloaded when its own files or a layer below it change. It polls,
 * since the system's notifications miss a ConfigMap's swapped link, an editor's rename, and a shared file system.
 */
export class LayerTree {
  /** Each comes after the one that it lies on. */
  readonly layers = new Map<string, LoadedLayer>();
  /** Half of a file can be a valid layer, so one that was loaded or removed is pending until a poll finds no change. */
  readonly pending = new Set<string>();
  readonly #reading = new Map<string, Promise<LayerSource>>();
  /** The layers that this poll has checked, and those that it has loaded or removed. */
  readonly #checked = new Set<string>();
  readonly #changed = new Set<string>();
  #sweep = this.layers.entries();

  private constructor(private readonly loader: LayerLoader) {}

  static async open(loader: LayerLoader): Promise<LayerTree> {
    const tree = new LayerTree(loader);
    await tree.#load(BASE);
    // This also reaches the layers that begin to wait meanwhile.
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

  /** Loads what has changed. Returns the layers that were pending and have stayed the same since the last poll. */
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

  /** The layer below is checked first, since one edit may have changed both. */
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

  /** Whether the layer, or one below it, is being read in the background. */
  #isWaiting(name: string | undefined): boolean {
    return name !== undefined && (this.#reading.has(name) || this.#isWaiting(layerBelow(name)));
  }

  /** Loads a layer, and all that lie on it. A retry that meets the same error changes nothing. */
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

  /** Loads the layers that are new on this one, or whose place has changed. */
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
