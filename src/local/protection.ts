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
import { dirname, join, relative } from 'node:path';
import type { InnerMount, OwnFolder } from '../engines/docker/own-folder.ts';
import { gitFolders, isInside, protectedPaths } from './protected-paths.ts';

const statOf = (path: string) => {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
};

/** Keeps a project's protected paths read-only in its room, by mounting each over itself. */
export class Protection {
  #mounted: string | undefined;
  /** git follows a `commondir` to another config and other hooks, and no mount can keep a file from being made. */
  readonly #redirections: string[];

  /** `record` is a folder that remembers the placeholders, for whichever session ends last. */
  constructor(
    private readonly root: string,
    private readonly own: string[],
    private readonly user: OwnFolder['user'],
    private readonly record: string,
  ) {
    this.#redirections = gitFolders(join(root, '.git'))
      .map((folder) => join(folder, 'commondir'))
      .filter((file) => !statOf(file));
  }

  get links(): string[] {
    return protectedPaths(this.root, this.own).links;
  }

  /** For a container that is about to start. */
  mounts(): InnerMount[] {
    for (const { path, always } of protectedPaths(this.root, this.own).paths)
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
    const present = protectedPaths(this.root, this.own)
      .paths.map(({ path }) => path)
      .filter((path) => {
        const stats = statOf(join(this.root, path));
        return stats?.isFile() || stats?.isDirectory();
      });
    const outermost = present.filter(
      (path) => !present.some((other) => other !== path && isInside(other, path)),
    );
    const mounts = new Map(outermost.map((path) => [path, true]));
    for (const path of outermost)
      for (let above = dirname(path); above !== '.'; above = dirname(above)) mounts.set(above, false);
    return [...mounts].sort(([a], [b]) => (a < b ? -1 : 1)).map(([path, readOnly]) => ({ path, readOnly }));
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
