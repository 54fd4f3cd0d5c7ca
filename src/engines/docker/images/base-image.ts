import { getErrorMessage, Refusal } from '../../../errors.ts';
import { readBaseImageFile, getBaseImageName } from '../../../policy/sandboxes/image-recipe.ts';
import type { ProgressCallback } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { bootstrapImage } from './bootstrap-image.ts';
import { buildImage } from './build-image.ts';
import { pullImage } from './pull-image.ts';

/** Builds the base image from its Dockerfile or, if that fails, from this machine's package sources. */
export async function buildBaseImage(api: DockerApi, onProgress: ProgressCallback): Promise<void> {
  const report = (text: string) => onProgress(`Building the base image: ${text}`);
  try {
    await buildFromDockerfile(api, report);
  } catch (dockerfileError) {
    report('the Dockerfile cannot be built here, so this machine’s package sources are used instead');
    await bootstrapImage(
      api,
      getBaseImageName(),
      readBaseImageFile('packages.txt').trim().split(/\s+/),
      report,
    ).catch((bootstrapError: unknown) => {
      const causes = `From its Dockerfile: ${getErrorMessage(dockerfileError)}. From packages: ${getErrorMessage(bootstrapError)}`;
      throw new Refusal(
        'image_unavailable',
        `Cannot build the base image. ${causes}. To use another image instead, name it in the policy.`,
      );
    });
  }
}

async function buildFromDockerfile(api: DockerApi, report: ProgressCallback): Promise<void> {
  await pullImage(api, /^FROM (\S+)/m.exec(readBaseImageFile('Dockerfile'))?.[1] ?? '', report);
  await buildImage(
    api,
    getBaseImageName(),
    { Dockerfile: readBaseImageFile('Dockerfile'), 'packages.txt': readBaseImageFile('packages.txt') },
    (line) => report(line.slice(0, 100)),
  );
}
