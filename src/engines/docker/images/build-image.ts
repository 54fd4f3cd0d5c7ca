import type { ProgressCallback } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { createTarStream } from '../client/archive.ts';
import { followProgressEvents, IMAGE_TIMEOUT_MS } from './pull-image.ts';

/** Builds and tags an image. `files` is the build context by file name, and must include a Dockerfile. */
export function buildImage(
  api: DockerApi,
  tag: string,
  files: Record<string, string>,
  report: ProgressCallback,
  buildargs: Record<string, string> = {},
): Promise<void> {
  const context = createTarStream(Object.entries(files).map(([name, content]) => ({ name, content })));
  return api.request(async (docker, abortSignal) => {
    // Use the host's network, because the private daemon that `npm start` sets up has no bridge network.
    const events = await docker.buildImage(context, {
      t: tag,
      networkmode: 'host',
      forcerm: true,
      buildargs,
      abortSignal,
    });
    await followProgressEvents(events, ({ stream }) => stream?.trim() && report(stream.trim()));
  }, IMAGE_TIMEOUT_MS);
}
