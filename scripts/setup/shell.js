import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = `${ROOT}dist/warroom.js`;

/** Daemons and package tools live in folders that not every PATH has. */
export const PATH = `${process.env.PATH}:/usr/local/sbin:/usr/sbin:/sbin`;

export function logStep(text) {
  console.error(`==> ${text}`);
}

export function fail(text) {
  console.error(`\n${text}`);
  process.exit(1);
}

/** Runs a command with its output on stderr, and ends the script if it fails. */
export function run(command, args, options = {}) {
  const { status, error } = spawnSync(command, args, { cwd: ROOT, stdio: ['ignore', 2, 2], ...options });
  if (status !== 0) fail(`${[command, ...args].join(' ')} failed${error ? `: ${error.message}` : '.'}`);
}

export function hasProgram(program) {
  return PATH.split(':').some((directory) => existsSync(`${directory}/${program}`));
}

export function canInstall() {
  return process.getuid?.() === 0 && hasProgram('apt-get');
}

let updated = false;

export function install(packages, reason) {
  logStep(`Installing ${packages.join(', ')} ${reason}`);
  const env = { ...process.env, PATH, DEBIAN_FRONTEND: 'noninteractive' };
  const retryOptions = ['-o', 'Acquire::Retries=3', '-o', 'DPkg::Lock::Timeout=300'];
  // It fails if any one source does, which need not be a source of these packages.
  if (!updated) spawnSync('apt-get', [...retryOptions, 'update', '-qq'], { env, stdio: ['ignore', 2, 2] });
  updated = true;
  run('apt-get', [...retryOptions, 'install', '--yes', '-q', '--no-install-recommends', ...packages], {
    env,
  });
}
