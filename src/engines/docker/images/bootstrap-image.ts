/** Builds an image without a registry, from the package sources of the Debian or Ubuntu machine that runs Warroom. */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream, existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { getErrorCode } from '../../../errors.ts';
import { ROOM_UID, WORKSPACE_DIR } from '../../../wire/requests.ts';
import type { ProgressCallback } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { followProgressEvents, IMAGE_TIMEOUT_MS } from './pull-image.ts';

const APT_SOURCE_FILES = ['sources.list.d/debian.sources', 'sources.list.d/ubuntu.sources', 'sources.list'];

function buildMmdebstrapArguments(packages: string[], target: string): string[] {
  const sources = APT_SOURCE_FILES.map((name) => `/etc/apt/${name}`).find(existsSync);
  const suite = sources && /^VERSION_CODENAME=(\w+)/m.exec(readFileSync('/etc/os-release', 'utf8'))?.[1];
  if (!sources || !suite) throw new Error('this machine is neither Debian nor Ubuntu');
  const aptSettings = execFileSync('apt-config', ['dump', 'Acquire'], { encoding: 'utf8' })
    .split('\n')
    .filter((line) => /^Acquire::(https?::Proxy|Check-)/i.test(line));
  return [
    '--variant=apt',
    `--include=${packages.join(',')}`,
    ...['Acquire::Retries "3";', ...aptSettings].map((setting) => `--aptopt=${setting}`),
    ...['doc', 'man', 'locale', 'info'].map(
      (directory) => `--dpkgopt=path-exclude=/usr/share/${directory}/*`,
    ),
    '--dpkgopt=force-unsafe-io',
    // Remove the files that describe this machine. The URL of a proxy or a mirror could contain a password.
    '--customize-hook=cd "$1/etc" && rm -f hostname resolv.conf apt/apt.conf.d/99mmdebstrap apt/sources.list apt/sources.list.d/*',
    `--customize-hook=chroot "$1" install -d -o ${ROOM_UID} -g ${ROOM_UID} ${WORKSPACE_DIR}`,
    suite,
    target,
    sources,
  ];
}

export async function bootstrapImage(
  api: DockerApi,
  name: string,
  packages: string[],
  report: ProgressCallback,
): Promise<void> {
  const directory = mkdtempSync(join(tmpdir(), 'warroom-base-'));
  const archive = join(directory, 'root.tar');
  try {
    const child = spawn('mmdebstrap', buildMmdebstrapArguments(packages, archive), {
      stdio: ['ignore', 'ignore', 'pipe'],
      timeout: IMAGE_TIMEOUT_MS,
    });
    const errors: string[] = [];
    createInterface({ input: child.stderr }).on('line', (line) => {
      if (line.startsWith('I: ')) report(line.slice(3, 100));
      else if (line.startsWith('E: ') && errors.length < 3) errors.push(line.slice(3));
    });
    await once(child, 'close').catch((error: unknown) => {
      throw getErrorCode(error) === 'ENOENT'
        ? new Error('mmdebstrap is missing: install it with apt-get')
        : error;
    });
    if (child.exitCode !== 0) throw new Error(`mmdebstrap failed: ${errors.join('; ')}`);

    report('importing the image');
    const [repo, tag] = name.split(':');
    await api.request(async (docker) => {
      await followProgressEvents(
        await docker.importImage(createReadStream(archive), { repo, tag }),
        () => {},
      );
    }, IMAGE_TIMEOUT_MS);
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
