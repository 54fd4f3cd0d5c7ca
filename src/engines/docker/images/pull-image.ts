import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { z } from 'zod';
import { Refusal } from '../../../errors.ts';
import { formatSize } from '../../../util/quantities.ts';
import { EngineApiError, type ProgressCallback } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { findRegistryCredentials } from '../client/registry-credentials.ts';

/** The deadline for a whole pull, build or import. */
export const IMAGE_TIMEOUT_MS = 60 * 60_000;
/** How long a pull, build or import may go without progress. */
const STALL_TIMEOUT_MS = 5 * 60_000;

const progressEventSchema = z.object({
  id: z.string().optional(),
  status: z.string().optional(),
  stream: z.string().optional(),
  error: z.string().optional(),
  errorDetail: z.object({ message: z.string().optional() }).optional(),
  progressDetail: z.object({ current: z.number().optional(), total: z.number().optional() }).optional(),
});

/**
 * Reads the progress events of a pull, build or import to the end. Throws an `EngineApiError` if they stall or report
 * a failure: Docker responds with 200 first, and reports any failure in an event.
 */
export async function followProgressEvents(
  body: NodeJS.ReadableStream,
  onEvent: (event: z.infer<typeof progressEventSchema>) => void,
): Promise<void> {
  const input = Readable.from(body, { objectMode: false });
  const stallTimer = setTimeout(
    () => input.destroy(new EngineApiError(504, 'it made no progress for 5 minutes')),
    STALL_TIMEOUT_MS,
  );
  // The containerd image store repeats each layer's state many times a second, even if the download has stalled.
  const lastLineByLayer = new Map<string, string>();
  try {
    for await (const line of createInterface({ input })) {
      const event = line.trim() === '' ? {} : progressEventSchema.parse(JSON.parse(line));
      if (event.id !== undefined) {
        if (lastLineByLayer.get(event.id) === line) continue;
        lastLineByLayer.set(event.id, line);
      }
      stallTimer.refresh();
      const failure = event.errorDetail?.message ?? event.error;
      if (failure) throw new EngineApiError(500, failure);
      onEvent(event);
    }
  } finally {
    clearTimeout(stallTimer);
    input.destroy();
  }
}

export async function pullImage(api: DockerApi, image: string, onProgress: ProgressCallback): Promise<void> {
  const layers = new Map<string, { current: number; total: number }>();
  const formatSum = (key: 'current' | 'total') =>
    formatSize([...layers.values()].reduce((bytes, layer) => bytes + layer[key], 0));
  onProgress(`Pulling ${image}`);
  const authconfig = await findRegistryCredentials(image, api.env);
  try {
    await api.request(async (docker, abortSignal) => {
      await followProgressEvents(
        await docker.pull(image, { authconfig, abortSignal }),
        ({ id, status, progressDetail }) => {
          const { current = 0, total } = progressDetail ?? {};
          if (status === 'Extracting') onProgress(`Pulling ${image}: unpacking`);
          if (status !== 'Downloading' || !id || !total) return;
          layers.set(id, { current, total });
          onProgress(`Pulling ${image}: ${formatSum('current')} of ${formatSum('total')}`);
        },
      );
    }, IMAGE_TIMEOUT_MS);
  } catch (cause) {
    if (!(cause instanceof EngineApiError)) throw cause;
    throw new Refusal('image_unavailable', `Cannot pull the image ${image}: ${cause.message}`, { cause });
  }
}
