// The set-up for `npm start`, `npm test` and the benchmarks. It runs before any dependency is installed.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { PRIVATE_ENGINE, getSocketPath, startDaemon } from './daemon.js';
import { installHelm } from './helm.js';
import { findPostgresBinDirectory } from './postgres.js';
import { canInstall, CLI, fail, hasProgram, install, ROOT, run, logStep } from './shell.js';

const warroom = (args, options) =>
  spawnSync(process.execPath, [CLI, ...args], { encoding: 'utf8', ...options });

export function installDependencies() {
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (major < 20 || (major === 20 && minor < 19))
    fail(`Warroom needs Node 20.19 or later. This is ${process.version}.`);
  const stamp = `${ROOT}node_modules/.warroom-lock`;
  const wanted = createHash('sha256')
    .update(readFileSync(`${ROOT}package-lock.json`))
    .digest('hex');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return;
  logStep('Installing dependencies');
  run('npm', ['ci', '--ignore-scripts', '--include=dev', '--prefer-offline'], {
    shell: process.platform === 'win32',
  });
  writeFileSync(stamp, wanted);
}

function adviceForEngine() {
  if (process.platform !== 'linux')
    return 'Install Docker Desktop or another Docker engine, start it, and run this again.';
  if (!hasProgram('apt-get'))
    return 'Install Docker Engine with your package manager, start it, and run this again.';
  return [
    'Install Docker Engine, and let this user reach it:',
    '  sudo apt-get install docker.io && sudo usermod -aG docker "$USER"',
    'Then log in again. Or run this as root, and it starts a private engine by itself.',
  ].join('\n');
}

/** Returns the URL of the user's engine, or starts a private one if none responds. */
async function ensureEngine() {
  let probe = warroom(['engine']);
  const chosen = process.env.DOCKER_HOST || process.env.DOCKER_CONTEXT;
  const isOwn = process.env.DOCKER_HOST === `unix://${getSocketPath(PRIVATE_ENGINE)}`;
  if (probe.status !== 0 && canInstall() && (!chosen || isOwn)) {
    if (!hasProgram('dockerd')) {
      install(['docker.io'], 'because no Docker engine answers');
      // On a machine with an init system, installing the package has started its daemon.
      probe = warroom(['engine']);
    }
    if (probe.status !== 0) {
      logStep(`Starting a private Docker engine in ${PRIVATE_ENGINE.data}. "npm run stop-engine" stops it.`);
      await startDaemon(PRIVATE_ENGINE).catch((error) => fail(error.message));
      probe = warroom(['engine'], {
        env: { ...process.env, DOCKER_HOST: `unix://${getSocketPath(PRIVATE_ENGINE)}` },
      });
    }
  }
  if (probe.status !== 0) fail(`${probe.stderr.trim()}${chosen ? '' : `\n${adviceForEngine()}`}`);
  const { url, version } = JSON.parse(probe.stdout);
  logStep(`Using Docker ${version} at ${url}`);
  return url;
}

function ensureBaseImage() {
  const build = () => warroom(['image', 'base'], { maxBuffer: Infinity });
  logStep('Preparing the base image, which takes a minute or two the first time');
  let built = build();
  if (built.status !== 0 && canInstall() && !hasProgram('mmdebstrap')) {
    install(['mmdebstrap'], 'to build the base image without a registry');
    built = build();
  }
  if (built.status !== 0) fail(`${built.stderr.trim()}\nThe base image could not be built.`);
  return built.stdout.trim();
}

export async function setUp() {
  installDependencies();
  logStep('Building Warroom');
  run(process.execPath, ['scripts/build.js']);
  const engine = await ensureEngine();
  if (engine === `unix://${getSocketPath(PRIVATE_ENGINE)}`) process.env.DOCKER_HOST = engine;
  return { engine, baseImage: ensureBaseImage() };
}

export const WHEELS = '/usr/share/python-wheels';

/** Installs the other programs that tests and benchmarks use. Each is listed under the package that provides it. */
export function installTestPrograms() {
  const programs = {
    'busybox-static': 'busybox',
    prometheus: 'promtool',
    git: 'git',
    'docker.io': 'dockerd',
    unzip: 'unzip',
    chromium: 'chromium',
    openssl: 'openssl',
    python3: 'python3',
    mmdebstrap: 'mmdebstrap',
  };
  const missing = Object.keys(programs).filter((name) => !hasProgram(programs[name]));
  if (!findPostgresBinDirectory()) missing.push('postgresql');
  if (!existsSync(WHEELS) || !readdirSync(WHEELS).some((name) => name.startsWith('pip-')))
    missing.push('python3-pip-whl');
  if (missing.length > 0 && canInstall()) install(missing, 'for the tests');
  // From Debian 13 on, docker.io comes without the client.
  if (!hasProgram('docker') && canInstall()) install(['docker-cli'], 'for the tests');
  installHelm();
}
