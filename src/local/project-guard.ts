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
import {
  listGitDirectories,
  isInsideDirectory,
  findProtectedPaths,
  resolveSymlinks,
} from './protected-paths.ts';

const tryLstat = (path: string) => {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
};

/** Keeps a project's protected paths read-only in its room, by mounting each path over itself. */
export class ProjectGuard {
  readonly #warroomPaths: string[];
  /** Identifies the files that were mounted, or is `undefined` until the next container starts. */
  #mountedFingerprint: string | undefined;
  /**
   * The `commondir` files that did not exist at the start. Such a file points git to another config and other hooks. A
   * mount cannot prevent the room from creating one, so they are deleted instead.
   */
  readonly #commondirFiles: string[];

  constructor(
    private readonly root: string,
    /** Warroom's own files and directories, such as the policy. */
    warroomPaths: string[],
    /** Directories that contain keys, which the room must not even read. */
    private readonly secretDirectories: string[],
    private readonly user: BindMount['user'],
    /** A directory with one marker file per placeholder, so that the session that ends last can remove them all. */
    private readonly markerDirectory: string,
  ) {
    this.#warroomPaths = [...warroomPaths, ...secretDirectories];
    this.#commondirFiles = listGitDirectories(join(root, '.git'))
      .map((gitDirectory) => join(gitDirectory, 'commondir'))
      .filter((file) => !tryLstat(file));
  }

  /** The protected paths that go through a symlink, which the room could point elsewhere. */
  get symlinks(): string[] {
    return findProtectedPaths(this.root, this.#warroomPaths).symlinks;
  }

  /** Creates any missing placeholders, and returns the mounts for a container that is about to start. */
  prepareMounts(): ProtectedMount[] {
    for (const { path, createIfMissing } of findProtectedPaths(this.root, this.#warroomPaths).paths)
      if (createIfMissing) this.#createPlaceholder(join(this.root, path));
    const plannedMounts = this.#planMounts();
    this.#mountedFingerprint ??= this.#fingerprintMounts(plannedMounts);
    return plannedMounts;
  }

  /**
   * Returns true, once per change, if a protected path was created, removed or replaced after it was mounted. A file
   * loses its mount when the host replaces it, as an editor's save and `git config` do.
   */
  consumeMountChange(): boolean {
    if (
      this.#mountedFingerprint === undefined ||
      this.#mountedFingerprint === this.#fingerprintMounts(this.#planMounts())
    )
      return false;
    this.#mountedFingerprint = undefined;
    return true;
  }

  /** Deletes the `commondir` files that have appeared during the session, and returns their paths. */
  removeCommondirFiles(): string[] {
    const createdFiles = this.#commondirFiles.filter(tryLstat);
    for (const file of createdFiles) rmSync(file, { recursive: true, force: true });
    return createdFiles;
  }

  /** Removes the placeholder directories that are still empty. */
  removePlaceholders(): void {
    for (const name of existsSync(this.markerDirectory)
      ? readdirSync(this.markerDirectory).sort().reverse()
      : []) {
      try {
        rmSync(join(this.markerDirectory, name));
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
  #createPlaceholder(path: string): void {
    if (tryLstat(path)) return;
    this.#createPlaceholder(dirname(path));
    try {
      mkdirSync(path);
    } catch {
      // The room runs as the same user, so it cannot create the path either.
      return;
    }
    if (process.getuid?.() === 0) chownSync(path, this.user.uid, this.user.gid);
    mkdirSync(this.markerDirectory, { recursive: true });
    writeFileSync(join(this.markerDirectory, encodeURIComponent(relative(this.root, path))), '');
  }

  /**
   * Returns the mounts for the protected paths that exist. Their parent directories are mounted too, because a mount
   * point cannot be renamed, and renaming a parent would move the protected path out of the way.
   */
  #planMounts(): ProtectedMount[] {
    const existingPaths = findProtectedPaths(this.root, this.#warroomPaths)
      .paths.map(({ path }) => path)
      .filter((path) => {
        const stats = tryLstat(join(this.root, path));
        return stats?.isFile() || stats?.isDirectory();
      });
    const outermost = existingPaths.filter(
      (path) => !existingPaths.some((other) => other !== path && isInsideDirectory(other, path)),
    );
    const secretPaths = this.secretDirectories.map((path) =>
      relative(this.root, resolveSymlinks(resolve(this.root, path))),
    );
    const hidden = secretPaths.filter(
      (path) =>
        existingPaths.includes(path) &&
        tryLstat(join(this.root, path))?.isDirectory() &&
        !secretPaths.some(
          (other) => other !== path && existingPaths.includes(other) && isInsideDirectory(other, path),
        ),
    );
    const mountsByPath = new Map<string, ProtectedMount>();
    for (const path of outermost) {
      mountsByPath.set(path, { path, readOnly: true });
      for (let parent = dirname(path); parent !== '.'; parent = dirname(parent))
        mountsByPath.set(parent, { path: parent, readOnly: false });
    }
    for (const path of hidden) mountsByPath.set(path, { path, readOnly: true, hidden: true });
    return [...mountsByPath.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Returns a string that changes when the set of mounted paths changes, or when one of their files is replaced. */
  #fingerprintMounts(plannedMounts: ProtectedMount[]): string {
    return JSON.stringify(
      plannedMounts.map(({ path }) => [
        path,
        tryLstat(join(this.root, path))?.ino,
        tryLstat(join(this.root, path))?.birthtimeMs,
      ]),
    );
  }
}
