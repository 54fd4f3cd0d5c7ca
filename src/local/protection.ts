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
import type { InnerMount, OwnFolder } from '../engines/docker/own-folder.ts';
import { gitFolders, isInside, protectedPaths, realPathOf } from './protected-paths.ts';

const statOf = (path: string) => {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
};

/** Keeps a project's protected paths read-only in its room, by mounting each over itself. */
export class Protection {
  readonly #own: string[];
  #mounted: string | undefined;
  /** git follows a `commondir` to another config and other hooks, and no mount can keep a file from being made. */
  readonly #redirections: string[];

  /** `record` is a folder that remembers the placeholders, for whichever session ends last. */
  constructor(
    private readonly root: string,
    own: string[],
    /** Folders that hold keys, which the room may not even read. */
    private readonly secret: string[],
    private readonly user: OwnFolder['user'],
    private readonly record: string,
  ) {
    this.#own = [...own, ...secret];
    this.#redirections = gitFolders(join(root, '.git'))
      .map((folder) => join(folder, 'commondir'))
      .filter((file) => !statOf(file));
  }

  get links(): string[] {
    return protectedPaths(this.root, this.#own).links;
  }

  /** For a container that is about to start. */
  mounts(): InnerMount[] {
    for (const { path, always } of protectedPaths(this.root, this.#own).paths)
      if (always) this.#holdPlace(join(this.root, path));
    const mounts = this.#plan();
    this.#mounted ??= this.#identify(mounts);
    return mounts;
  }

  /** A file that the host replaces, as an editor's save and `git config` do, loses its mount. True once for each such change. */
  hasSlipped(): boolean {
    if (this.#mounted === undefined || this.#mounted === this.#identify(this.#plan())) return false;
    this.#mounted = undefined;
    return true;
  }

  /** Gives the files that it has removed. */
  removeRedirections(): string[] {
    const found = this.#redirections.filter(statOf);
    for (const file of found) rmSync(file, { recursive: true, force: true });
    return found;
  }

  /** Those that have been given content stay. */
  removePlaceholders(): void {
    for (const name of existsSync(this.record) ? readdirSync(this.record).sort().reverse() : []) {
      try {
        rmSync(join(this.record, name));
        rmdirSync(join(this.root, decodeURIComponent(name)));
      } catch {
        // It is the user's by now.
      }
    }
  }

  /** An empty folder also stands for a file, since git would commit an empty file and passes a folder by. */
  #holdPlace(path: string): void {
    if (statOf(path)) return;
    this.#holdPlace(dirname(path));
    try {
      mkdirSync(path);
    } catch {
      // Then the room, which is the same user, cannot make it either.
      return;
    }
    if (process.getuid?.() === 0) chownSync(path, this.user.uid, this.user.gid);
    mkdirSync(this.record, { recursive: true });
    writeFileSync(join(this.record, encodeURIComponent(relative(this.root, path))), '');
  }

  /** The folders above a protected path become mounts too, which cannot be renamed away from under it. */
  #plan(): InnerMount[] {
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
    const mounts = new Map<string, InnerMount>();
    for (const path of outermost) {
      mounts.set(path, { path, readOnly: true });
      for (let above = dirname(path); above !== '.'; above = dirname(above))
        mounts.set(above, { path: above, readOnly: false });
    }
    for (const path of hidden) mounts.set(path, { path, readOnly: true, hidden: true });
    return [...mounts.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  #identify(mounts: InnerMount[]): string {
    return JSON.stringify(
      mounts.map(({ path }) => [
        path,
        statOf(join(this.root, path))?.ino,
        statOf(join(this.root, path))?.birthtimeMs,
      ]),
    );
  }
}
