/** Finds the paths in a project that an agent could modify to gain privileges, or to make the host run its code. */
import { existsSync, lstatSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';

/** The most common editor and agent settings. They are protected even if the project does not have them yet. */
const ALWAYS = ['.mcp.json', '.claude', '.cursor', '.vscode'];
const IF_PRESENT = [
  ...[
    '.amazonq',
    '.codex',
    '.continue',
    '.gemini',
    '.idea',
    '.kiro',
    '.opencode',
    '.roo',
    '.windsurf',
    '.zed',
  ],
  ...['opencode.json', 'opencode.jsonc', 'mcp.json', '.devcontainer', '.envrc'],
  ...['.husky', '.githooks', '.gitmodules', '.pre-commit-config.yaml', '.lefthook'],
  ...['lefthook', '.lefthook', 'lefthook-local', '.lefthook-local'].flatMap((name) =>
    ['yml', 'yaml', 'toml', 'json'].map((ending) => `${name}.${ending}`),
  ),
];

/** Git itself rejects a config whose includes nest deeper than this. */
const MAX_INCLUDE_DEPTH = 10;
const MAX_CONFIGS = 100;
const MAX_MODULE_DEPTH = 64;

/** A path that must be read-only in the room. */
export interface Protected {
  /** The path relative to the project root, with symlinks resolved. */
  path: string;
  /** Whether to create an empty placeholder directory if the path is missing, so that the room cannot create it. */
  always: boolean;
}

/** Returns whether `path` is `directory` or is below it. Does not resolve symlinks. */
export function isInside(folder: string, path: string): boolean {
  const way = relative(folder, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

/** Resolves the symlinks in the part of `path` that exists, and keeps the rest unchanged. */
export function realPathOf(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    const whole = resolve(path);
    return whole === dirname(whole)
      ? whole
      : join(realPathOf(dirname(whole)), relative(dirname(whole), whole));
  }
}

function textIn(file: string): string {
  try {
    return statSync(file).isFile() ? readFileSync(file, 'utf8') : '';
  } catch {
    return '';
  }
}

/** Returns a git config file and all the files that it includes, ignoring the conditions of `includeIf`. */
function configsFrom(first: string): string[] {
  const depths = new Map([[first, 0]]);
  for (const [file, depth] of depths)
    for (const path of depth < MAX_INCLUDE_DEPTH ? valuesIn(file, 'path') : []) {
      const included = resolve(dirname(file), path);
      if (!depths.has(included) && depths.size < MAX_CONFIGS) depths.set(included, depth + 1);
    }
  return [...depths.keys()];
}

/** Returns every value of `key` in a git config file, from any section, with a leading `~` expanded. */
function valuesIn(file: string, key: string): string[] {
  const text = textIn(file);
  return [
    ...text.matchAll(new RegExp(`^(?:\\s*\\[.*\\])?[ \\t]*${key}[ \\t]*=((?:"[^"\\n]*"|[^"#;\\n])*)`, 'gim')),
  ].map(([, value = '']) =>
    value
      .trim()
      .replaceAll('"', '')
      .replace(/^~(?=\/)/, homedir()),
  );
}

function entriesIn(folder: string, kind: 'isDirectory' | 'isSymbolicLink'): string[] {
  if (!lstatSync(folder, { throwIfNoEntry: false })?.isDirectory()) return [];
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) =>
    entry[kind]() ? join(folder, entry.name) : [],
  );
}

/** Returns a repository's git directory and those of its submodules. A submodule's name may contain slashes. */
export function gitFolders(folder: string, depth = 0): string[] {
  if (depth > MAX_MODULE_DEPTH || !lstatSync(folder, { throwIfNoEntry: false })?.isDirectory()) return [];
  const isOne = existsSync(join(folder, 'config')) && existsSync(join(folder, 'HEAD'));
  const below = entriesIn(isOne ? join(folder, 'modules') : folder, 'isDirectory').filter(
    () => isOne || depth > 0,
  );
  return [...(isOne || depth === 0 ? [folder] : []), ...below.flatMap((each) => gitFolders(each, depth + 1))];
}

/** Returns git's hook directories and config files, and the files that could point git to other ones. */
function ofGit(root: string): Protected[] {
  const git = join(root, '.git');
  const users = [
    join(homedir(), '.gitconfig'),
    join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'git/config'),
  ];
  const configs = [join(git, 'config'), ...users].flatMap((file) => configsFrom(file));
  const folders = gitFolders(git);
  const always = [
    ...folders.map((folder) => join(folder, 'hooks')),
    ...(folders.length > 0
      ? configs.flatMap((file) => valuesIn(file, 'hooksPath')).map((path) => resolve(root, path))
      : []),
  ];
  const present = [
    ...folders.flatMap((folder) =>
      ['config', 'config.worktree', 'worktrees'].map((name) => join(folder, name)),
    ),
    ...(folders.length > 0 ? configs : [git]),
    ...always.flatMap((hooks) => entriesIn(realPathOf(hooks), 'isSymbolicLink').map(realPathOf)),
    ...entriesIn(join(git, 'worktrees'), 'isDirectory').map((folder) =>
      resolve(folder, textIn(join(folder, 'gitdir')).trim()),
    ),
    // A submodule's `.git` is usually a file that points to its repository.
    ...valuesIn(join(root, '.gitmodules'), 'path')
      .map((path) => resolve(root, path, '.git'))
      .flatMap((path) => (gitFolders(path).length > 0 ? [join(path, 'config'), join(path, 'hooks')] : path)),
  ];
  return [
    ...always.map((path) => ({ path, always: true })),
    ...present.map((path) => ({ path, always: false })),
  ];
}

/**
 * Returns the `paths` to protect in a project, and the `symlinks` among them, which a room could point elsewhere.
 * `warroomPaths` are Warroom's own files and directories, such as the policy.
 */
export function protectedPaths(root: string, own: string[]): { paths: Protected[]; links: string[] } {
  const named = [
    ...[...ALWAYS, ...own].map((path) => ({ path: resolve(root, path), always: true })),
    ...IF_PRESENT.map((path) => ({ path: join(root, path), always: false })),
    ...ofGit(root),
  ];
  const real = named.map(({ path, always }) => ({ named: path, path: realPathOf(path), always }));
  return {
    paths: real.flatMap(({ path, always }) =>
      isInside(root, path) && path !== root ? { path: relative(root, path), always } : [],
    ),
    links: real.flatMap(({ named: path, path: target }) =>
      path !== target && isInside(root, path) ? relative(root, path) : [],
    ),
  };
}
