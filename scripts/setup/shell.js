import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = `${ROOT}dist/warroom.js`;

/** Daemons and package tools are in directories that not every PATH includes. */
export const PATH = `${process.env.PATH}:/usr/local/sbin:/usr/sbin:/sbin`;

export function logStep(text) {
  console.error(`==> ${text}`);
}

export function fail(text) {
  console.error(`\n${text}`);
  process.exit(1);
}

/**
 * Runs a command, and ends the script if it fails. Its output is shown only on failure, unless `options` sets `stdio`.
 * `failureContext` is earlier output that could explain a failure.
 */
export function run(command, args, { failureContext, ...options } = {}) {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    cwd: ROOT,
    stdio: ['ignore', 'pipe', 'pipe'],
    encoding: 'utf8',
    maxBuffer: Infinity,
    ...options,
  });
  if (status === 0) return;
  const summary = `${[command, ...args].join(' ')} failed${error ? `: ${error.message}` : '.'}`;
  fail([failureContext?.trim(), stdout?.trim(), stderr?.trim(), summary].filter(Boolean).join('\n'));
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
  // A failed update is ignored at first, because the failing source may not be one that these packages need.
  const update = updated
    ? undefined
    : spawnSync('apt-get', [...retryOptions, 'update', '-qq'], { env, encoding: 'utf8' });
  updated = true;
  const args = [...retryOptions, 'install', '--yes', '-q', '--no-install-recommends', ...packages];
  run('apt-get', args, { env, failureContext: update?.stderr });
}
