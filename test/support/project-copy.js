import { cpSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { ROOT } from '../../scripts/setup/shell.js';
import { createTempDirectory } from './fixtures.js';

/** Copies the project to a temporary directory, so that building it does not disturb other tests. */
export function copyProject() {
  const directory = createTempDirectory();
  cpSync(ROOT, directory, {
    recursive: true,
    filter: (path) =>
      !['node_modules', 'dist', '.git', '.warroom'].includes(basename(path)) &&
      path !== join(ROOT, 'tutorial'),
  });
  return directory;
}

export function linkDependencies(directory) {
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'));
  return directory;
}
