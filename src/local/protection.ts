import {
  chownSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import type { ProtectedMount, BindMount } from '../engines/docker/bind-mount.ts';
import { gitFolders, isInside, protectedPaths, realPathOf } from './protected-paths.ts';

const statOf = (path: string) => {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
};

/** Keeps a project's protected paths read-only in its room, by mounting each path over itself. */
export class Protection {
  readonly #own: string[];
  /** Identifies the files that were mounted, or is `undefined` until the next container starts. */
  #mounted: string | undefined;
  /**
   * The `commondir` files that did not exist at the start. Such a file points git to another config and other hooks. A
   * mount cannot prevent the room from creating one, so they are deleted instead.
   */
  readonly #redirections: string[];

  constructor(
    private readonly root: string,
    /** Warroom's own files and directories, such as the policy. */
    own: string[],
    /** Directories that contain keys, which the room must not even read. */
    private readonly secret: string[],
    private readonly user: BindMount['user'],
    /** A directory with one marker file per placeholder, so that the session that ends last can remove them all. */
    private readonly record: string,
  ) {
    this.#own = [...own, ...secret];
    this.#redirections = gitFolders(join(root, '.git'))
      .map((folder) => join(folder, 'commondir'))
      .filter((file) => !statOf(file));
  }

  /** The protected paths that go through a symlink, which the room could point elsewhere. */
  get links(): string[] {
    return protectedPaths(this.root, this.#own).links;
  }

  /** Creates any missing placeholders, and returns the mounts for a container that is about to start. */
  mounts(): ProtectedMount[] {
    for (const { path, always } of protectedPaths(this.root, this.#own).paths)
      if (always) this.#holdPlace(join(this.root, path));
    const mounts = this.#plan();
    this.#mounted ??= this.#identify(mounts);
    return mounts;
  }

  /**
   * Returns true, once per change, if a protected path was created, removed or replaced after it was mounted. A file
   * loses its mount when the host replaces it, as an editor's save and `git config` do.
   */
  hasSlipped(): boolean {
    if (this.#mounted === undefined || this.#mounted === this.#identify(this.#plan())) return false;
    this.#mounted = undefined;
    return true;
  }

  /** Deletes the `commondir` files that have appeared during the session, and returns their paths. */
  removeRedirections(): string[] {
    const found = this.#redirections.filter(statOf);
    for (const file of found) rmSync(file, { recursive: true, force: true });
    return found;
  }

  /** Removes the placeholder directories that are still empty. */
  removePlaceholders(): void {
    for (const name of existsSync(this.record) ? readdirSync(this.record).sort().reverse() : []) {
      try {
        rmSync(join(this.record, name));
        rmdirSync(join(this.root, decodeURIComponent(name)));
      } catch {
        // The placeholder has been filled or replaced, so it belongs to the user.
      }
    }
  }

  /**
   * Creates an empty directory at `path` if nothing is there. A directory is used even in place of a file, because git
   * would commit an empty file but ignores an empty directory.
   */
  #holdPlace(path: string): void {
    if (statOf(path)) return;
    this.#holdPlace(dirname(path));
    try {
      mkdirSync(path);
    } catch {
      // The room runs as the same user, so it cannot create the path either.
      return;
    }
    if (process.getuid?.() === 0) chownSync(path, this.user.uid, this.user.gid);
    mkdirSync(this.record, { recursive: true });
    writeFileSync(join(this.record, encodeURIComponent(relative(this.root, path))), '');
  }

  /**
   * Returns the mounts for the protected paths that exist. Their parent directories are mounted too, because a mount
   * point cannot be renamed, and renaming a parent would move the protected path out of the way.
   */
  #plan(): ProtectedMount[] {
    const present = protectedPaths(this.root, this.#own)
      .paths.map(({ path }) => path)
      .filter((path) => {
        const stats = statOf(join(this.root, path));
        return stats?.isFile() || stats?.isDirectory();
      });
    const outermost = present.filter(
      (path) => !present.some((other) => other !== path && isInside(other, path)),
    );
    const secret = this.secret.map((path) => relative(this.root, realPathOf(resolve(this.root, path))));
    const hidden = secret.filter(
      (path) =>
        present.includes(path) &&
        statOf(join(this.root, path))?.isDirectory() &&
        !secret.some((other) => other !== path && present.includes(other) && isInside(other, path)),
    );
    const mounts = new Map<string, ProtectedMount>();
    for (const path of outermost) {
      mounts.set(path, { path, readOnly: true });
      for (let above = dirname(path); above !== '.'; above = dirname(above))
        mounts.set(above, { path: above, readOnly: false });
    }
    for (const path of hidden) mounts.set(path, { path, readOnly: true, hidden: true });
    return [...mounts.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Returns a string that changes when the set of mounted paths changes, or when one of their files is replaced. */
  #identify(mounts: ProtectedMount[]): string {
    return JSON.stringify(
      mounts.map(({ path }) => [
        path,
        statOf(join(this.root, path))?.ino,
        statOf(join(this.root, path))?.birthtimeMs,
      ]),
    );
  }
}
