// Builds the Dockerfile without an image registry, on a base image that contains this machine's Node.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { PATH, ROOT } from './shell.js';

const APT_SOURCES = ['sources.list.d/debian.sources', 'sources.list.d/ubuntu.sources', 'sources.list'];
const CERTIFICATES = '/etc/ssl/certs/ca-certificates.crt';
const PROXY_VARIABLES = ['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [
  name,
  name.toUpperCase(),
]);

/** Runs a command, and returns its trimmed stdout. */
export const captureOutput = async (command, ...args) =>
  // BuildKit is turned off, because the private engine does not have it.
  (
    await promisify(execFile)(command, args, {
      env: { ...process.env, PATH, DOCKER_BUILDKIT: '0' },
      maxBuffer: 2 ** 26,
    }).catch((error) => Promise.reject(new Error(`${error.message}${error.stdout.slice(-2000)}`)))
  ).stdout.trim();

/** Runs `docker build` on the host's network, because the private engine has no bridge. */
export const buildImage = (tag, directory, ...buildArgs) =>
  captureOutput(
    'docker',
    'build',
    '--force-rm',
    '--network=host',
    '--tag',
    tag,
    ...buildArgs.flatMap((arg) => ['--build-arg', arg]),
    directory,
  );

/** Adds this machine's Node, npm, apt sources and CA certificates to the image `from`. Returns the new tag. */
export async function buildNodeBaseImage(from) {
  const registry = await captureOutput('npm', 'config', 'get', 'registry');
  const dockerfile = `FROM ${from}\nCOPY root /\nRUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm\n`;
  const hash = createHash('sha256')
    .update(dockerfile + process.version + registry)
    .update(readFileSync(CERTIFICATES));
  const tag = `warroom-test-node:${hash.digest('hex').slice(0, 12)}`;
  if (await captureOutput('docker', 'images', '--quiet', tag)) return tag;

  const directory = mkdtempSync(join(tmpdir(), 'warroom-base-'));
  const copy = (source, target) =>
    cpSync(realpathSync(source), join(directory, 'root', target), { recursive: true });
  try {
    const npm = realpathSync(
      PATH.split(':')
        .map((entry) => `${entry}/npm`)
        .find(existsSync),
    );
    const sources = APT_SOURCES.map((name) => `/etc/apt/${name}`).find(existsSync);
    copy(process.execPath, '/usr/local/bin/node');
    copy(dirname(dirname(npm)), '/usr/local/lib/node_modules/npm');
    for (const file of [sources, CERTIFICATES]) copy(file, file);
    writeFileSync(
      join(directory, 'root/usr/local/lib/node_modules/npm/npmrc'),
      `registry=${registry}\ncafile=${CERTIFICATES}\n`,
    );
    writeFileSync(join(directory, 'Dockerfile'), dockerfile);
    await buildImage(tag, directory);
    return tag;
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

/** Builds the gateway's image. `from` must be an image of the same Debian or Ubuntu release as this machine. */
export async function buildGatewayImage(tag, from) {
  await buildImage(
    tag,
    ROOT,
    `BASE=${await buildNodeBaseImage(from)}`,
    ...PROXY_VARIABLES.filter((name) => process.env[name]),
  );
  return tag;
}
