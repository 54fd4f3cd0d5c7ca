import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { z } from 'zod';
import { Refusal } from '../../errors.ts';
import { formatSize } from '../../policy/quantities.ts';
import { EngineSaidNo, type OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { credentialsFor } from './credentials.ts';

/** The deadline for a whole pull, build or import. */
export const IMAGE_MS = 60 * 60_000;
/** How long a pull, build or import may go without progress. */
const SILENCE_MS = 5 * 60_000;

const event = z.object({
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
export async function followEvents(
  body: NodeJS.ReadableStream,
  onEvent: (each: z.infer<typeof event>) => void,
): Promise<void> {
  const input = Readable.from(body, { objectMode: false });
  const silence = setTimeout(
    () => input.destroy(new EngineSaidNo(504, 'it made no progress for 5 minutes')),
    SILENCE_MS,
  );
  // The containerd image store repeats each layer's state many times a second, even if the download has stalled.
  const lastOf = new Map<string, string>();
  try {
    for await (const line of createInterface({ input })) {
      const each = line.trim() === '' ? {} : event.parse(JSON.parse(line));
      if (each.id !== undefined) {
        if (lastOf.get(each.id) === line) continue;
        lastOf.set(each.id, line);
      }
      silence.refresh();
      const failure = each.errorDetail?.message ?? each.error;
      if (failure) throw new EngineSaidNo(500, failure);
      onEvent(each);
    }
  } finally {
    clearTimeout(silence);
    input.destroy();
  }
}

export async function pull(api: DockerApi, image: string, onProgress: OnProgress): Promise<void> {
  const layers = new Map<string, { current: number; total: number }>();
  const sum = (key: 'current' | 'total') =>
    formatSize([...layers.values()].reduce((all, layer) => all + layer[key], 0));
  onProgress(`Pulling ${image}`);
  const authconfig = await credentialsFor(image, api.env);
  try {
    await api.ask(async (docker, abortSignal) => {
      await followEvents(
        await docker.pull(image, { authconfig, abortSignal }),
        ({ id, status, progressDetail }) => {
          const { current = 0, total } = progressDetail ?? {};
          if (status === 'Extracting') onProgress(`Pulling ${image}: unpacking`);
          if (status !== 'Downloading' || !id || !total) return;
          layers.set(id, { current, total });
          onProgress(`Pulling ${image}: ${sum('current')} of ${sum('total')}`);
        },
      );
    }, IMAGE_MS);
  } catch (cause) {
    if (!(cause instanceof EngineSaidNo)) throw cause;
    throw new Refusal('image_unavailable', `Cannot pull the image ${image}: ${cause.message}`, { cause });
  }
}
