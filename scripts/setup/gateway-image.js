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
const PROXIES = ['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [name, name.toUpperCase()]);

/** Runs a command, and returns its trimmed stdout. */
export const output = async (command, ...args) =>
  // BuildKit is turned off, because the private engine does not have it.
  (
    await promisify(execFile)(command, args, {
      env: { ...process.env, PATH, DOCKER_BUILDKIT: '0' },
      maxBuffer: 2 ** 26,
    }).catch((error) => Promise.reject(new Error(`${error.message}${error.stdout.slice(-2000)}`)))
  ).stdout.trim();

/** Runs `docker build` on the host's network, because the private engine has no bridge. */
export const build = (tag, folder, ...args) =>
  output(
    'docker',
    'build',
    '--force-rm',
    '--network=host',
    '--tag',
    tag,
    ...args.flatMap((each) => ['--build-arg', each]),
    folder,
  );

/** Adds this machine's Node, npm, apt sources and CA certificates to the image `from`. Returns the new tag. */
export async function nodeBase(from) {
  const registry = await output('npm', 'config', 'get', 'registry');
  const recipe = `FROM ${from}\nCOPY root /\nRUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm\n`;
  const hash = createHash('sha256')
    .update(recipe + process.version + registry)
    .update(readFileSync(CERTIFICATES));
  const tag = `warroom-test-node:${hash.digest('hex').slice(0, 12)}`;
  if (await output('docker', 'images', '--quiet', tag)) return tag;

  const folder = mkdtempSync(join(tmpdir(), 'warroom-base-'));
  const copy = (source, target) =>
    cpSync(realpathSync(source), join(folder, 'root', target), { recursive: true });
  try {
    const npm = realpathSync(
      PATH.split(':')
        .map((each) => `${each}/npm`)
        .find(existsSync),
    );
    const sources = APT_SOURCES.map((name) => `/etc/apt/${name}`).find(existsSync);
    copy(process.execPath, '/usr/local/bin/node');
    copy(dirname(dirname(npm)), '/usr/local/lib/node_modules/npm');
    for (const file of [sources, CERTIFICATES]) copy(file, file);
    writeFileSync(
      join(folder, 'root/usr/local/lib/node_modules/npm/npmrc'),
      `registry=${registry}\ncafile=${CERTIFICATES}\n`,
    );
    writeFileSync(join(folder, 'Dockerfile'), recipe);
    await build(tag, folder);
    return tag;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Builds the gateway's image. `from` must be an image of the same Debian or Ubuntu release as this machine. */
export async function buildGatewayImage(tag, from) {
  await build(tag, ROOT, `BASE=${await nodeBase(from)}`, ...PROXIES.filter((name) => process.env[name]));
  return tag;
}
