/** Walks the workspace for listing and searching, and applies git's ignore rules and a glob. */
import { lstatSync } from 'node:fs';
import type { SkippedPaths } from '../../wire/replies.ts';
import { type IgnoredMode, MAX_PATH_LENGTH, MAX_SKIPPED_EXAMPLES } from '../../wire/requests.ts';
import { IGNORE_EVERYTHING, IGNORE_NOTHING, openIgnoreScope } from './git-ignore.ts';
import type { Glob } from './glob.ts';
import { relativeToWorkspace, resolveInWorkspace } from './paths.ts';
import { isListable, type WalkEntry, walkTree } from './walk.ts';
import { Yielder } from './yielder.ts';

/**
 * A longer path is counted as skipped but not named, so that the reply fits in its frame. Shortening the path could cut
 * a secret in two.
 */
const MAX_EXAMPLE_BYTES = 150;

/** An entry whose `path` is relative to the workspace root. `names` are the segments of that path. */
export interface WorkspaceEntry extends WalkEntry {
  names: string[];
  isIgnored: boolean;
}

const isGitDirectory = ({ path }: WalkEntry) => /(^|\/)\.git$/.test(path);

/** Returns whether `entry` is a directory that is not entered because it is unreadable or nested too deep. */
export function isInaccessibleDirectory(entry: WalkEntry): boolean {
  return (
    entry.stats.isDirectory() &&
    !isGitDirectory(entry) &&
    (!isListable(entry) || entry.path.length > MAX_PATH_LENGTH)
  );
}

/** Yields the entries under `root`, a resolved directory. It descends into `.git` only if `root` is that directory. */
export function* walkWorkspace(
  root: string,
  shouldEnter: (directory: WorkspaceEntry, depth: number) => boolean,
  { usesIgnoreRules = true } = {},
): Generator<WorkspaceEntry> {
  const rootNames = relativeToWorkspace(root).split('/').filter(Boolean);
  const scopes = [usesIgnoreRules ? openIgnoreScope(rootNames) : IGNORE_NOTHING];
  let entersLastEntry = false;
  for (const { location, path, stats } of walkTree(root, { shouldEnter: () => entersLastEntry })) {
    const names = [...rootNames, ...path.split('/')];
    const depth = names.length - rootNames.length;
    const scope = scopes[depth - 1] ?? IGNORE_NOTHING;
    const isIgnored = scope.isIgnored(names, stats.isDirectory());
    const entry = { location, path: names.join('/'), stats, names, isIgnored };
    yield entry;
    entersLastEntry =
      stats.isDirectory() &&
      !isGitDirectory(entry) &&
      !isInaccessibleDirectory(entry) &&
      shouldEnter(entry, depth);
    if (entersLastEntry) scopes[depth] = isIgnored ? IGNORE_EVERYTHING : scope.enter(names);
  }
}

export interface BrowseOptions {
  maxDepth?: number;
  /** If this is `undefined`, git's rules are not read. */
  ignored?: IgnoredMode;
  glob?: Glob;
  /** Ends the walk early if it returns `true`. */
  shouldStop: () => boolean;
}

/** Yields the file at `path`, or the entries under the directory at `path`, with those that git ignores last. */
export class WorkspaceBrowser {
  /** The ignored paths that have been left out so far. A directory counts as one. */
  skipped: SkippedPaths | undefined;
  /** Whether `shouldStop` ended the walk. */
  wasStopped = false;

  constructor(
    private readonly path: string,
    private readonly options: BrowseOptions,
  ) {}

  async *[Symbol.asyncIterator](): AsyncGenerator<WalkEntry, void, undefined> {
    const root = resolveInWorkspace(this.path);
    const stats = lstatSync(root);
    if (!stats.isDirectory())
      return yield { location: Buffer.from(root), path: relativeToWorkspace(root), stats };

    // The tree is walked twice, so that the ignored paths need not be kept in memory.
    let needsSecondWalk = false;
    for await (const entry of this.#walk(root, ({ isIgnored }) => !isIgnored)) {
      if (!entry.isIgnored) yield entry;
      else if (this.#isSkipped(entry)) this.#recordSkipped(entry);
      else needsSecondWalk = true;
    }
    if (!needsSecondWalk) return;
    for await (const entry of this.#walk(root, (directory) => !this.#isSkipped(directory)))
      if (entry.isIgnored && !this.#isSkipped(entry)) yield entry;
  }

  async *#walk(
    root: string,
    mayEnter: (directory: WorkspaceEntry) => boolean,
  ): AsyncGenerator<WorkspaceEntry> {
    const { maxDepth = Infinity, ignored, shouldStop } = this.options;
    const shouldEnter = (directory: WorkspaceEntry, depth: number) =>
      depth < maxDepth && this.#passesGlob(directory) && mayEnter(directory);
    const yielder = new Yielder();
    for (const entry of walkWorkspace(root, shouldEnter, { usesIgnoreRules: ignored !== undefined })) {
      if (yielder.isDue) await yielder.pause();
      this.wasStopped ||= shouldStop();
      if (this.wasStopped) return;
      if (this.#passesGlob(entry)) yield entry;
    }
  }

  /** As in ripgrep, a negated glob excludes files and whole directories, and any other glob selects only files. */
  #passesGlob({ names, stats }: WorkspaceEntry): boolean {
    const { glob } = this.options;
    if (glob?.isNegated) return !glob.matches(names, stats.isDirectory());
    return !glob || stats.isDirectory() || glob.matches(names, false);
  }

  /** As in ripgrep, a path that the glob matches is included even if git ignores it. */
  #isSkipped({ names, stats, isIgnored }: WorkspaceEntry): boolean {
    const { ignored, glob } = this.options;
    return isIgnored && ignored === 'skip' && !glob?.matches(names, stats.isDirectory());
  }

  #recordSkipped({ path, stats }: WorkspaceEntry): void {
    this.skipped ??= { count: 0, examples: [] };
    this.skipped.count++;
    const isShort = Buffer.byteLength(JSON.stringify(path)) <= MAX_EXAMPLE_BYTES;
    if (this.skipped.examples.length < MAX_SKIPPED_EXAMPLES && isShort)
      this.skipped.examples.push(stats.isDirectory() ? `${path}/` : path);
  }
}
