import type { OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { archiveOf } from './archive.ts';
import { followEvents, IMAGE_MS } from './pull.ts';

/** Builds and tags an image. `files` is the build context by file name, and must include a Dockerfile. */
export function buildImage(
  api: DockerApi,
  tag: string,
  files: Record<string, string>,
  report: OnProgress,
  buildargs: Record<string, string> = {},
): Promise<void> {
  const context = archiveOf(Object.entries(files).map(([name, content]) => ({ name, content })));
  return api.ask(async (docker, abortSignal) => {
    // Use the host's network, because the private daemon that `npm start` sets up has no bridge network.
    const events = await docker.buildImage(context, {
      t: tag,
      networkmode: 'host',
      forcerm: true,
      buildargs,
      abortSignal,
    });
    await followEvents(events, ({ stream }) => stream?.trim() && report(stream.trim()));
  }, IMAGE_MS);
}
