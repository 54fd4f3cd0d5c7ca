import { createReadStream, statSync } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { extract, type Header, pack } from 'tar-stream';
import { toError } from '../../../errors.ts';
import { ignoreStatus } from '../../engine.ts';
import type { DockerApi } from './docker-api.ts';

const UPLOAD_TIMEOUT_MS = 10 * 60_000;

/** A tar header with the entry's data: either `content`, or the path of a local `file` to read. */
export type TarEntry = Partial<Header> & { name: string; content?: string | Buffer; file?: string };

export function createTarStream(entries: TarEntry[]): Readable {
  const archive = pack();
  const writeEntries = async () => {
    for (const { content = '', file, ...header } of entries) {
      if (file)
        await pipeline(createReadStream(file), archive.entry({ ...header, size: statSync(file).size }));
      else archive.entry(header, content);
    }
    archive.finalize();
  };
  writeEntries().catch((error: unknown) => archive.destroy(toError(error)));
  return Readable.from(archive, { objectMode: false });
}

/** Writes files into a container. This goes through Docker's API, because the volumes may be on another machine. */
export async function writeContainerFiles(
  api: DockerApi,
  container: string,
  path: string,
  entries: TarEntry[],
): Promise<void> {
  await api.request(
    (docker) => docker.getContainer(container).putArchive(createTarStream(entries), { path }),
    UPLOAD_TIMEOUT_MS,
  );
}

/** Returns the text of a small file in a container, or `undefined` if the file does not exist. */
export function readContainerFile(
  api: DockerApi,
  container: string,
  path: string,
): Promise<string | undefined> {
  return api
    .request(async (docker) => {
      const entries = extract();
      entries.end(await buffer(await docker.getContainer(container).getArchive({ path })));
      for await (const entry of entries) return (await buffer(entry)).toString();
      return undefined;
    })
    .catch(ignoreStatus(404));
}
