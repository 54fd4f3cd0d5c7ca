import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { messageOf, Refusal } from '../../errors.ts';
import { packageFile } from '../../package.ts';
import type { OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { archiveOf } from './archive.ts';
import { bootstrapImage } from './bootstrap.ts';
import { followEvents, IMAGE_MS, pull } from './pull.ts';

const read = (name: string) => readFileSync(packageFile(`images/base/${name}`), 'utf8');

/** Tagged by its recipe, so that a release that changes the recipe builds it anew. */
export function baseImageName(): string {
  const recipe = createHash('sha256').update(read('Dockerfile')).update(read('packages.txt'));
  return `warroom-base:${recipe.digest('hex').slice(0, 12)}`;
}

export async function buildBaseImage(api: DockerApi, onProgress: OnProgress): Promise<void> {
  const report = (text: string) => onProgress(`Building the base image: ${text}`);
  try {
    await fromDockerfile(api, report);
  } catch (first) {
    report('the Dockerfile cannot be built here, so it is made from this machine’s packages');
    await bootstrapImage(api, baseImageName(), read('packages.txt').trim().split(/\s+/), report).catch(
      (second: unknown) => {
        const causes = `From its Dockerfile: ${messageOf(first)}. From packages: ${messageOf(second)}`;
        throw new Refusal(
          'image_unavailable',
          `Cannot build the base image. ${causes}. Or name an image in the policy.`,
        );
      },
    );
  }
}

async function fromDockerfile(api: DockerApi, report: OnProgress): Promise<void> {
  await pull(api, /^FROM (\S+)/m.exec(read('Dockerfile'))?.[1] ?? '', report);
  const context = archiveOf(['Dockerfile', 'packages.txt'].map((name) => ({ name, content: read(name) })));
  await api.ask(async (docker, abortSignal) => {
    // The host's network, since a private engine has no bridge.
    const events = await docker.buildImage(context, {
      t: baseImageName(),
      networkmode: 'host',
      forcerm: true,
      abortSignal,
    });
    await followEvents(events, ({ stream }) => stream?.trim() && report(stream.trim().slice(0, 100)));
  }, IMAGE_MS);
}
