import { messageOf, Refusal } from '../../errors.ts';
import { baseImageFile, baseImageName } from '../../policy/images.ts';
import type { OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { bootstrapImage } from './bootstrap.ts';
import { buildImage } from './build.ts';
import { pull } from './pull.ts';

/** Builds the base image from its Dockerfile or, if that fails, from this machine's package sources. */
export async function buildBaseImage(api: DockerApi, onProgress: OnProgress): Promise<void> {
  const report = (text: string) => onProgress(`Building the base image: ${text}`);
  try {
    await fromDockerfile(api, report);
  } catch (first) {
    report('the Dockerfile cannot be built here, so this machine’s package sources are used instead');
    await bootstrapImage(
      api,
      baseImageName(),
      baseImageFile('packages.txt').trim().split(/\s+/),
      report,
    ).catch((second: unknown) => {
      const causes = `From its Dockerfile: ${messageOf(first)}. From packages: ${messageOf(second)}`;
      throw new Refusal(
        'image_unavailable',
        `Cannot build the base image. ${causes}. To use another image instead, name it in the policy.`,
      );
    });
  }
}

async function fromDockerfile(api: DockerApi, report: OnProgress): Promise<void> {
  await pull(api, /^FROM (\S+)/m.exec(baseImageFile('Dockerfile'))?.[1] ?? '', report);
  await buildImage(
    api,
    baseImageName(),
    { Dockerfile: baseImageFile('Dockerfile'), 'packages.txt': baseImageFile('packages.txt') },
    (line) => report(line.slice(0, 100)),
  );
}
