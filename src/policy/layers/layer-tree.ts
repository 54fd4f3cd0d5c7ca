import { settlesWithin } from '../../util/async.ts';
import type { PolicyReader } from '../files/policy-reader.ts';
import type { LayerLoader, LayerSource, ChildLayerListing } from './layer-loader.ts';
import { BASE_LAYER, getParentLayer } from './layer.ts';
import { yieldIfDue } from '../../util/yield-if-due.ts';
import { formatProblem, type Problem } from '../problems.ts';
import type { LayerCandidate } from './rollout.ts';

/** Each poll checks an eighth of the layers, and continues until it has checked at least `MIN_PATHS_PER_POLL` paths. */
const POLLS_PER_SWEEP = 8;
const MIN_PATHS_PER_POLL = 500;
/** A broken layer is read again at this interval, because no file changes when an unreachable URL comes back. */
const RETRY_INTERVAL_MS = 30_000;
/** A layer that waits longer than this for a URL keeps loading in the background, so that it does not delay others. */
const MAX_WAIT_MS = 250;

interface LoadedLayer extends LayerCandidate {
  source: LayerSource;
  listing: ChildLayerListing;
  retryAt: number;
}

const formatProblems = (problems: Problem[] | undefined) => problems?.map(formatProblem).join('\n');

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
  readonly #readsInProgress = new Map<string, Promise<LayerSource>>();
  /** The layers that the current poll has checked. */
  readonly #checked = new Set<string>();
  /** The layers that the current poll has loaded or removed. */
  readonly #changed = new Set<string>();
  #sweepCursor = this.layers.entries();

  private constructor(private readonly loader: LayerLoader) {}

  static async open(loader: LayerLoader): Promise<LayerTree> {
    const tree = new LayerTree(loader);
    await tree.#load(BASE_LAYER);
    // A map's iterator also visits entries that are added during the loop, so this waits for slow children too.
    for (const [name, reading] of tree.#readsInProgress) {
      await reading;
      await tree.#load(name);
    }
    tree.pending.clear();
    return tree;
  }

  listReaders(): PolicyReader[] {
    return [...this.layers.values()].flatMap(({ source, listing }) => [source.reader, listing.reader]);
  }

  /** Reloads the layers that changed. Returns the names of pending layers that are unchanged since the last poll. */
  async poll(): Promise<string[]> {
    this.#checked.clear();
    this.#changed.clear();
    const previouslyPending = [...this.pending];
    for (const name of [BASE_LAYER, ...this.#readsInProgress.keys(), ...previouslyPending])
      await this.#reloadIfChanged(name);
    for (const name of this.#takeNextBatch()) await this.#reloadIfChanged(name);
    const settled = previouslyPending.filter(
      (name) => !this.#changed.has(name) && !this.#isReadInProgress(name),
    );
    for (const name of settled) this.pending.delete(name);
    return settled;
  }

  #takeNextBatch(): string[] {
    const { size } = this.layers;
    const names: string[] = [];
    let pathCount = 0;
    while (names.length < size && (names.length < size / POLLS_PER_SWEEP || pathCount < MIN_PATHS_PER_POLL)) {
      const next = this.#sweepCursor.next();
      if (next.done) this.#sweepCursor = this.layers.entries();
      else {
        const [name, { source, listing }] = next.value;
        names.push(name);
        pathCount += source.reader.statCount + listing.reader.statCount;
      }
    }
    return names;
  }

  /** Reloads a layer if it has changed. Its parent is checked first, because one edit may have changed both. */
  async #reloadIfChanged(name: string): Promise<void> {
    if (this.#checked.has(name)) return;
    this.#checked.add(name);
    const parent = getParentLayer(name);
    if (parent !== undefined) await this.#reloadIfChanged(parent);
    await yieldIfDue();
    if (this.#changed.has(name) || this.#isReadInProgress(parent)) return;
    const layer = this.layers.get(name);
    if (this.#readsInProgress.has(name)) await this.#load(name, !this.pending.has(name));
    else if (layer?.source.reader.hasChanged()) await this.#load(name);
    else if (layer?.listing.reader.hasChanged()) await this.#relistChildren(name, layer);
    else if (layer?.error && performance.now() >= layer.retryAt) await this.#load(name, true);
  }

  /** Returns whether the layer or one of its ancestors is being read in the background. */
  #isReadInProgress(name: string | undefined): boolean {
    return (
      name !== undefined && (this.#readsInProgress.has(name) || this.#isReadInProgress(getParentLayer(name)))
    );
  }

  /** Loads a layer and all of its descendants. A retry that fails with the same error changes nothing. */
  async #load(name: string, isRetry = false): Promise<void> {
    await yieldIfDue();
    if (!isRetry) this.#markChanged(name);
    const reading = this.#readsInProgress.get(name) ?? this.loader.read(name);
    this.#readsInProgress.set(name, reading);
    if (!(await settlesWithin(reading, MAX_WAIT_MS))) return;
    this.#readsInProgress.delete(name);
    const source = await reading;

    await yieldIfDue();
    const parent = this.layers.get(getParentLayer(name) ?? '');
    const listing = this.loader.listChildren(source);
    const candidate = listing.error
      ? { error: listing.error }
      : this.loader.compile(source, parent?.listing.index.get(name) ?? [], parent?.compiled);
    const previous = this.layers.get(name);
    const retryAt = performance.now() + RETRY_INTERVAL_MS;
    if (isRetry && previous && previous.error?.message === candidate.error?.message) {
      previous.retryAt = retryAt;
      return;
    }
    this.#markChanged(name);
    this.layers.set(name, { ...candidate, source, listing, retryAt });
    await this.#syncChildren(listing, previous?.listing, () => true);
  }

  /** Lists a layer's children again. Loads the ones that are new, or whose name or location problems have changed. */
  async #relistChildren(name: string, layer: LoadedLayer): Promise<void> {
    const previous = layer.listing;
    const listing = this.loader.listChildren(layer.source);
    if (listing.error ?? previous.error) return this.#load(name);
    layer.listing = listing;
    const hasChanged = (child: string) =>
      formatProblems(listing.index.get(child)) !== formatProblems(previous.index.get(child));
    await this.#syncChildren(listing, previous, hasChanged);
  }

  async #syncChildren(
    current: ChildLayerListing,
    previous: ChildLayerListing | undefined,
    shouldLoad: (name: string) => boolean,
  ): Promise<void> {
    for (const name of previous?.index.keys() ?? []) if (!current.index.has(name)) this.#remove(name);
    for (const name of [...current.index.keys()].filter(shouldLoad)) await this.#load(name);
  }

  #remove(name: string): void {
    for (const child of this.layers.get(name)?.listing.index.keys() ?? []) this.#remove(child);
    this.layers.delete(name);
    this.#readsInProgress.delete(name);
    this.#markChanged(name);
  }

  #markChanged(name: string): void {
    this.pending.add(name);
    this.#changed.add(name);
  }
}
