import { realpathSync } from 'node:fs';
import { expect, test } from 'vitest';
import { findProtectedPaths } from '../../src/local/protected-paths.ts';
import { createDirectoryWith } from '../support/files.js';
import { times } from '../support/stubs.js';

const include = (path) => `[include]\npath = ${path}\n`;

/** Returns whether `path` is protected in a repository that has these files. */
function isProtected(path, files) {
  const root = realpathSync(
    createDirectoryWith({ '.git/HEAD': '', '.git/config': '', [path]: '', ...files }),
  );
  return findProtectedPaths(root, []).paths.some((each) => each.path === path);
}

function isProtectedAtIncludeDepth(depth) {
  const between = times(depth - 1, (at) => [`c${at + 1}`, include(`c${at + 2}`)]);
  return isProtected(`c${depth}`, { '.git/config': include('../c1'), ...Object.fromEntries(between) });
}

const isLastIncludeProtected = (count) =>
  isProtected(`c${count}`, { '.git/config': times(count, (at) => include(`../c${at + 1}`)).join('') });

function isProtectedAtSubmoduleDepth(depth) {
  const directory = `.git/modules${'/m'.repeat(depth)}`;
  return isProtected(`${directory}/config`, { [`${directory}/HEAD`]: '' });
}

test.each([
  ['levels of nested includes', 10, isProtectedAtIncludeDepth],
  ['includes in one file', 99, isLastIncludeProtected],
  ['levels of nested submodules', 64, isProtectedAtSubmoduleDepth],
])('git’s configuration is protected for %s up to %d, but no further', (_, limit, isProtectedAt) => {
  expect([isProtectedAt(limit), isProtectedAt(limit + 1)]).toEqual([true, false]);
});
