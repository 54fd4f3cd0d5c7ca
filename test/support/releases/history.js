// Builds earlier commits from git history.
import { execFileSync, spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../../scripts/setup/shell.js';

export function hasCommit(commit) {
  return spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status === 0;
}

/**
 * Extracts a commit into an empty directory and runs its build script, with the current node_modules. Returns the
 * path of the built CLI.
 */
export function buildCommit(commit, directory) {
  const archive = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 2 ** 28 });
  execFileSync('tar', ['-x', '-C', directory], { input: archive });
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'));
  execFileSync(process.execPath, ['scripts/build.js'], { cwd: directory });
  return join(directory, 'dist/warroom.js');
}
