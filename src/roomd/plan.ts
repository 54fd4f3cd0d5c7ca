import { fstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { MAX_OUTPUT_FILE, RequestError, type Requests, type StepRequest } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { errorCode, explained } from './file-errors.ts';
import { checkPaths, explainLaunchFailure, type Launch } from './launch.ts';
import { resolveInside } from './paths.ts';
import { MARKER } from './processes.ts';
import { chunks, withFile } from './regular-file.ts';

/** Reads exactly `length` bytes from `channel`. Throws if its content ends sooner. */
export async function readContent(channel: Asked, length: number): Promise<Buffer> {
  const content = Buffer.allocUnsafe(length);
  for (let filled = 0; filled < length;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes) throw new Error('the content ended early');
    filled += bytes.copy(content, filled);
  }
  return content;
}

const messageOf = (error: unknown) => (error instanceof Error ? error.message : String(error)).slice(0, 2000);

/** Holds the steps of a `run` request, and manages its standard input, its temporary files and its output file. */
export class Plan {
  readonly #steps: StepRequest[];
  #stdin: Buffer | undefined;
  /** Set slightly in the past, because file timestamps come from a clock that lags by a few milliseconds. */
  readonly #madeAt = Date.now() - 10;

  constructor(
    private readonly request: Requests['run'],
    private readonly env: Record<string, string>,
  ) {
    this.#steps = [request, ...(request.further ?? [])];
  }

  get steps(): number {
    return this.#steps.length;
  }

  get hasOutputFile(): boolean {
    return this.request.outputPath !== undefined;
  }

  /** Reads the standard input and the temporary files that follow the request, and writes those files to disk. */
  async receive(channel: Asked): Promise<void> {
    const { stdinBytes, files = [] } = this.request;
    if (stdinBytes !== null) this.#stdin = await readContent(channel, stdinBytes);
    for (const { path, bytes } of files) {
      const content = await readContent(channel, bytes);
      try {
        mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
        writeFileSync(path, content, { flag: 'wx', mode: 0o600 });
      } catch (error) {
        throw errorCode(error) === 'ENOSPC'
          ? new RequestError('quota_exceeded', 'The argument does not fit in /tmp.')
          : error;
      }
    }
  }

  /** Returns what to launch for a step. It checks the paths here because an earlier step may have changed them. */
  prepareStep(index: number): Launch {
    const step = this.#steps[index] ?? this.request;
    const env = { ...this.env, ...step.env, [MARKER]: this.request.id };
    return { argv: step.argv, cwd: checkPaths(step), env, stdin: index === 0 ? this.#stdin : undefined };
  }

  explain(error: unknown, index: number): string {
    return messageOf(explained(explainLaunchFailure(error, this.#steps[index]?.argv[0] ?? ''), undefined));
  }

  /**
   * Passes the content of the output file, if the request names one, to `onChunk`.
   * Returns the failure reason if the file cannot be used, and otherwise `undefined`.
   */
  async deliver(take: (bytes: Buffer) => void, failed: boolean): Promise<string | undefined> {
    const { outputPath: path, outputOnFailure } = this.request;
    if (path === undefined || (failed && !outputOnFailure)) return undefined;
    try {
      return await withFile(path.startsWith('/tmp/') ? path : resolveInside(path), path, (file) => {
        // Ignore a file that an earlier run left behind, because it does not describe this failure.
        if (failed && fstatSync(file.fd).ctimeMs < this.#madeAt) return undefined;
        if (file.size > MAX_OUTPUT_FILE)
          return `The output ${path} is larger than ${MAX_OUTPUT_FILE / 2 ** 20} MiB.`;
        for (const chunk of chunks(file, 0, file.size)) take(chunk);
        return undefined;
      });
    } catch (error) {
      return failed
        ? undefined
        : `The command's output file could not be read: ${messageOf(explained(error, path))}`;
    }
  }

  /** Deletes the temporary files. */
  cleanUp(): void {
    try {
      for (const { path } of this.request.files ?? [])
        rmSync(dirname(path), { recursive: true, force: true });
    } catch {
      // The command changed the directory's permissions. The directory will be removed along with the container.
    }
  }
}
