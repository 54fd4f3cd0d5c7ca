import type { OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { archiveOf } from './archive.ts';
import { followEvents, IMAGE_MS } from './pull.ts';

/** `files` are the context, with its Dockerfile. */
export function buildImage(
  api: DockerApi,
  tag: string,
  files: Record<string, string>,
  report: OnProgress,
  buildargs: Record<string, string> = {},
): Promise<void> {
  const context = archiveOf(Object.entries(files).map(([name, content]) => ({ name, content })));
  return api.ask(async (docker, abortSignal) => {
    // The host's network, since a private engine has no bridge.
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
