import { realpathSync } from 'node:fs';
import { expect, test } from 'vitest';
import { protectedPaths } from '../../src/local/protected-paths.ts';
import { folderWith } from '../support/folders.js';
import { times } from '../support/stand-ins.js';

const include = (path) => `[include]\npath = ${path}\n`;

/** Returns whether `path` is protected in a repository that has these files. */
function isProtected(path, files) {
  const root = realpathSync(folderWith({ '.git/HEAD': '', '.git/config': '', [path]: '', ...files }));
  return protectedPaths(root, []).paths.some((each) => each.path === path);
}

function atDepth(depth) {
  const between = times(depth - 1, (at) => [`c${at + 1}`, include(`c${at + 2}`)]);
  return isProtected(`c${depth}`, { '.git/config': include('../c1'), ...Object.fromEntries(between) });
}

const amongSoMany = (count) =>
  isProtected(`c${count}`, { '.git/config': times(count, (at) => include(`../c${at + 1}`)).join('') });

function inSubmodule(depth) {
  const folder = `.git/modules${'/m'.repeat(depth)}`;
  return isProtected(`${folder}/config`, { [`${folder}/HEAD`]: '' });
}

test.each([
  ['levels of nested includes', 10, atDepth],
  ['includes in one file', 99, amongSoMany],
  ['levels of nested submodules', 64, inSubmodule],
])('git’s configuration is protected for %s up to %d, but no further', (_, limit, isCovered) => {
  expect([isCovered(limit), isCovered(limit + 1)]).toEqual([true, false]);
});
