// `npm run acceptance`: runs the slow tests. The first argument selects one suite, and the others go to vitest.
import { copyFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setUp } from './setup/index.js';
import { fail, logStep, ROOT, run } from './setup/shell.js';

const MANIFEST = join(ROOT, 'test/acceptance/clients.json');
const clientsDirectory =
  process.env.WARROOM_TEST_CLIENTS ?? join(ROOT, 'node_modules/.cache/warroom-clients');

function installClients() {
  const installedManifest = join(clientsDirectory, 'installed.json');
  if (existsSync(installedManifest) && readFileSync(installedManifest).equals(readFileSync(MANIFEST))) return;
  logStep('Installing the MCP clients');
  mkdirSync(clientsDirectory, { recursive: true });
  copyFileSync(MANIFEST, join(clientsDirectory, 'package.json'));
  run('npm', [
    'install',
    '--prefix',
    clientsDirectory,
    '--ignore-scripts',
    '--legacy-peer-deps',
    '--no-audit',
  ]);
  copyFileSync(MANIFEST, installedManifest);
}

if (process.platform !== 'linux' || process.arch !== 'x64')
  fail('The acceptance tests need Linux on x86-64.');
const { engine, baseImage } = await setUp();
installClients();

const env = {
  DOCKER_HOST: engine,
  ...process.env,
  WARROOM_TEST_BASE_IMAGE: baseImage,
  WARROOM_TEST_CLIENTS: clientsDirectory,
};
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/acceptance/vitest.config.js'];
const SUITES = {
  // The network namespace has only loopback, so that no client can reach its vendor's servers.
  clients: [
    ...['unshare', '--net', ...(process.getuid() === 0 ? [] : ['--map-root-user'])],
    ...['sh', '-c', 'ip link set lo up && exec "$@"', 'sh', process.execPath],
  ],
  'gateway-image': [process.execPath],
  package: [process.execPath],
};
const [onlySuite, ...vitestArgs] = process.argv.slice(2);
if (onlySuite && !Object.hasOwn(SUITES, onlySuite))
  fail(`The suites are: ${Object.keys(SUITES).join(', ')}.`);
for (const suite of onlySuite ? [onlySuite] : Object.keys(SUITES)) {
  logStep(`Testing: ${suite}`);
  const [program, ...args] = SUITES[suite];
  run(program, [...args, ...vitest, `acceptance/${suite}.test`, ...vitestArgs], { stdio: 'inherit', env });
}
