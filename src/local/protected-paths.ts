/** The parts of a project through which an agent could widen its rights, or have the host run something. */
import { existsSync, lstatSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';

/** The commonest are protected also where the project has none yet. */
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

/** git itself refuses a config that goes deeper. */
const MAX_INCLUDE_DEPTH = 10;
const MAX_CONFIGS = 100;
const MAX_MODULE_DEPTH = 64;

export interface Protected {
  /** From the project's root, with no link in it. */
  path: string;
  /** Where it is missing, an empty folder holds its place. */
  always: boolean;
}

export function isInside(folder: string, path: string): boolean {
  const way = relative(folder, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

/** With every link followed, as far as the path exists. */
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

/** A config with all that it includes, whatever the condition. */
function configsFrom(first: string): string[] {
  const depths = new Map([[first, 0]]);
  for (const [file, depth] of depths)
    for (const path of depth < MAX_INCLUDE_DEPTH ? valuesIn(file, 'path') : []) {
      const included = resolve(dirname(file), path);
      if (!depths.has(included) && depths.size < MAX_CONFIGS) depths.set(included, depth + 1);
    }
  return [...depths.keys()];
}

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

/** A repository's own folder, and those of its submodules, whose names may have slashes. */
export function gitFolders(folder: string, depth = 0): string[] {
  if (depth > MAX_MODULE_DEPTH || !lstatSync(folder, { throwIfNoEntry: false })?.isDirectory()) return [];
  const isOne = existsSync(join(folder, 'config')) && existsSync(join(folder, 'HEAD'));
  const below = entriesIn(isOne ? join(folder, 'modules') : folder, 'isDirectory').filter(
    () => isOne || depth > 0,
  );
  return [...(isOne || depth === 0 ? [folder] : []), ...below.flatMap((each) => gitFolders(each, depth + 1))];
}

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
    // A submodule's `.git` is a file that says where its repository is.
    ...valuesIn(join(root, '.gitmodules'), 'path')
      .map((path) => resolve(root, path, '.git'))
      .flatMap((path) => (gitFolders(path).length > 0 ? [join(path, 'config'), join(path, 'hooks')] : path)),
  ];
  return [
    ...always.map((path) => ({ path, always: true })),
    ...present.map((path) => ({ path, always: false })),
  ];
}

/** `own` are Warroom's: the policy's files and folders. `links` are those that a room could point elsewhere. */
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
