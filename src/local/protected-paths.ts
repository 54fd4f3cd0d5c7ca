/** Finds the paths in a project that an agent could modify to gain privileges, or to make the host run its code. */
import { existsSync, lstatSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';

/** The most common editor and agent settings. They are protected even if the project does not have them yet. */
const ALWAYS_PROTECTED = ['.mcp.json', '.claude', '.cursor', '.vscode'];
const PROTECTED_IF_PRESENT = [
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
    ['yml', 'yaml', 'toml', 'json'].map((extension) => `${name}.${extension}`),
  ),
];

/** Git itself rejects a config whose includes nest deeper than this. */
const MAX_INCLUDE_DEPTH = 10;
const MAX_CONFIGS = 100;
const MAX_MODULE_DEPTH = 64;

/** A path that must be read-only in the room. */
export interface ProtectedPath {
  /** The path relative to the project root, with symlinks resolved. */
  path: string;
  /** Whether to create an empty placeholder directory if the path is missing, so that the room cannot create it. */
  createIfMissing: boolean;
}

/** Returns whether `path` is `directory` or is below it. Does not resolve symlinks. */
export function isInsideDirectory(directory: string, path: string): boolean {
  const relativePath = relative(directory, path);
  return relativePath !== '..' && !relativePath.startsWith(`..${sep}`) && !isAbsolute(relativePath);
}

/** Resolves the symlinks in the part of `path` that exists, and keeps the rest unchanged. */
export function resolveSymlinks(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    const absolutePath = resolve(path);
    return absolutePath === dirname(absolutePath)
      ? absolutePath
      : join(resolveSymlinks(dirname(absolutePath)), relative(dirname(absolutePath), absolutePath));
  }
}

function readTextOrEmpty(file: string): string {
  try {
    return statSync(file).isFile() ? readFileSync(file, 'utf8') : '';
  } catch {
    return '';
  }
}

/** Returns a git config file and all the files that it includes, ignoring the conditions of `includeIf`. */
function listIncludedConfigs(rootConfig: string): string[] {
  const depths = new Map([[rootConfig, 0]]);
  for (const [file, depth] of depths)
    for (const path of depth < MAX_INCLUDE_DEPTH ? readGitConfigValues(file, 'path') : []) {
      const included = resolve(dirname(file), path);
      if (!depths.has(included) && depths.size < MAX_CONFIGS) depths.set(included, depth + 1);
    }
  return [...depths.keys()];
}

/** Returns every value of `key` in a git config file, from any section, with a leading `~` expanded. */
function readGitConfigValues(file: string, key: string): string[] {
  const text = readTextOrEmpty(file);
  return [
    ...text.matchAll(new RegExp(`^(?:\\s*\\[.*\\])?[ \\t]*${key}[ \\t]*=((?:"[^"\\n]*"|[^"#;\\n])*)`, 'gim')),
  ].map(([, value = '']) =>
    value
      .trim()
      .replaceAll('"', '')
      .replace(/^~(?=\/)/, homedir()),
  );
}

function listEntries(directory: string, kind: 'isDirectory' | 'isSymbolicLink'): string[] {
  if (!lstatSync(directory, { throwIfNoEntry: false })?.isDirectory()) return [];
  return readdirSync(directory, { withFileTypes: true }).flatMap((entry) =>
    entry[kind]() ? join(directory, entry.name) : [],
  );
}

/** Returns a repository's git directory and those of its submodules. A submodule's name may contain slashes. */
export function listGitDirectories(directory: string, depth = 0): string[] {
  if (depth > MAX_MODULE_DEPTH || !lstatSync(directory, { throwIfNoEntry: false })?.isDirectory()) return [];
  const isRepository = existsSync(join(directory, 'config')) && existsSync(join(directory, 'HEAD'));
  const subdirectories = listEntries(
    isRepository ? join(directory, 'modules') : directory,
    'isDirectory',
  ).filter(() => isRepository || depth > 0);
  return [
    ...(isRepository || depth === 0 ? [directory] : []),
    ...subdirectories.flatMap((each) => listGitDirectories(each, depth + 1)),
  ];
}

/** Returns git's hook directories and config files, and the files that could point git to other ones. */
function findProtectedGitPaths(root: string): ProtectedPath[] {
  const dotGit = join(root, '.git');
  const userConfigs = [
    join(homedir(), '.gitconfig'),
    join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'git/config'),
  ];
  const configs = [join(dotGit, 'config'), ...userConfigs].flatMap((file) => listIncludedConfigs(file));
  const gitDirectories = listGitDirectories(dotGit);
  const hookDirectories = [
    ...gitDirectories.map((directory) => join(directory, 'hooks')),
    ...(gitDirectories.length > 0
      ? configs.flatMap((file) => readGitConfigValues(file, 'hooksPath')).map((path) => resolve(root, path))
      : []),
  ];
  const protectedIfPresent = [
    ...gitDirectories.flatMap((directory) =>
      ['config', 'config.worktree', 'worktrees'].map((name) => join(directory, name)),
    ),
    ...(gitDirectories.length > 0 ? configs : [dotGit]),
    ...hookDirectories.flatMap((hooks) =>
      listEntries(resolveSymlinks(hooks), 'isSymbolicLink').map(resolveSymlinks),
    ),
    ...listEntries(join(dotGit, 'worktrees'), 'isDirectory').map((directory) =>
      resolve(directory, readTextOrEmpty(join(directory, 'gitdir')).trim()),
    ),
    // A submodule's `.git` is usually a file that points to its repository.
    ...readGitConfigValues(join(root, '.gitmodules'), 'path')
      .map((path) => resolve(root, path, '.git'))
      .flatMap((path) =>
        listGitDirectories(path).length > 0 ? [join(path, 'config'), join(path, 'hooks')] : path,
      ),
  ];
  return [
    ...hookDirectories.map((path) => ({ path, createIfMissing: true })),
    ...protectedIfPresent.map((path) => ({ path, createIfMissing: false })),
  ];
}

/**
 * Returns the `paths` to protect in a project, and the `symlinks` among them, which a room could point elsewhere.
 * `warroomPaths` are Warroom's own files and directories, such as the policy.
 */
export function findProtectedPaths(
  root: string,
  warroomPaths: string[],
): { paths: ProtectedPath[]; symlinks: string[] } {
  const candidates = [
    ...[...ALWAYS_PROTECTED, ...warroomPaths].map((path) => ({
      path: resolve(root, path),
      createIfMissing: true,
    })),
    ...PROTECTED_IF_PRESENT.map((path) => ({ path: join(root, path), createIfMissing: false })),
    ...findProtectedGitPaths(root),
  ];
  const resolved = candidates.map(({ path, createIfMissing }) => ({
    named: path,
    path: resolveSymlinks(path),
    createIfMissing,
  }));
  return {
    paths: resolved.flatMap(({ path, createIfMissing }) =>
      isInsideDirectory(root, path) && path !== root ? { path: relative(root, path), createIfMissing } : [],
    ),
    symlinks: resolved.flatMap(({ named: path, path: target }) =>
      path !== target && isInsideDirectory(root, path) ? relative(root, path) : [],
    ),
  };
}
