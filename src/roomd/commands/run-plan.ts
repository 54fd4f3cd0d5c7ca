import { fstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import {
  MAX_OUTPUT_FILE_BYTES,
  RequestError,
  type RoomdRequests,
  type StepRequest,
} from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { errorCode, toRequestError } from '../files/file-errors.ts';
import { checkStepPaths, toLaunchError, type LaunchSpec } from '../processes/launch.ts';
import { resolveInWorkspace } from '../files/paths.ts';
import { OPERATION_VARIABLE } from '../processes/process-tree.ts';
import { readChunks, withRegularFile } from '../files/regular-file.ts';

/** Reads exactly `length` bytes from `channel`. Throws if its content ends sooner. */
export async function readExactly(channel: IncomingRequest, length: number): Promise<Buffer> {
  const content = Buffer.allocUnsafe(length);
  for (let filled = 0; filled < length;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes) throw new Error('the content ended early');
    filled += bytes.copy(content, filled);
  }
  return content;
}

const truncatedMessage = (error: unknown) =>
  (error instanceof Error ? error.message : String(error)).slice(0, 2000);

/** Holds the steps of a `run` request, and manages its standard input, its temporary files and its output file. */
export class RunPlan {
  readonly #steps: StepRequest[];
  #stdin: Buffer | undefined;
  /** Set slightly in the past, because file timestamps come from a clock that lags by a few milliseconds. */
  readonly #createdAt = Date.now() - 10;

  constructor(
    private readonly request: RoomdRequests['run'],
    private readonly baseEnv: Record<string, string>,
  ) {
    this.#steps = [request, ...(request.further ?? [])];
  }

  get stepCount(): number {
    return this.#steps.length;
  }

  get hasOutputFile(): boolean {
    return this.request.outputPath !== undefined;
  }

  /** Reads the standard input and the temporary files that follow the request, and writes those files to disk. */
  async receiveInputs(channel: IncomingRequest): Promise<void> {
    const { stdinBytes, files = [] } = this.request;
    if (stdinBytes !== null) this.#stdin = await readExactly(channel, stdinBytes);
    for (const { path, bytes } of files) {
      const content = await readExactly(channel, bytes);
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
  prepareStep(index: number): LaunchSpec {
    const step = this.#steps[index] ?? this.request;
    const env = { ...this.baseEnv, ...step.env, [OPERATION_VARIABLE]: this.request.id };
    return { argv: step.argv, cwd: checkStepPaths(step), env, stdin: index === 0 ? this.#stdin : undefined };
  }

  describeStepFailure(error: unknown, index: number): string {
    return truncatedMessage(
      toRequestError(toLaunchError(error, this.#steps[index]?.argv[0] ?? ''), undefined),
    );
  }

  /**
   * Passes the content of the output file, if the request names one, to `onChunk`.
   * Returns the failure reason if the file cannot be used, and otherwise `undefined`.
   */
  async readOutputFile(onChunk: (bytes: Buffer) => void, hasFailed: boolean): Promise<string | undefined> {
    const { outputPath: path, outputOnFailure } = this.request;
    if (path === undefined || (hasFailed && !outputOnFailure)) return undefined;
    try {
      return await withRegularFile(
        path.startsWith('/tmp/') ? path : resolveInWorkspace(path),
        path,
        (file) => {
          // Ignore a file that an earlier run left behind, because it does not describe this failure.
          if (hasFailed && fstatSync(file.fd).ctimeMs < this.#createdAt) return undefined;
          if (file.size > MAX_OUTPUT_FILE_BYTES)
            return `The output ${path} is larger than ${MAX_OUTPUT_FILE_BYTES / 2 ** 20} MiB.`;
          for (const chunk of readChunks(file, 0, file.size)) onChunk(chunk);
          return undefined;
        },
      );
    } catch (error) {
      return hasFailed
        ? undefined
        : `The command's output file could not be read: ${truncatedMessage(toRequestError(error, path))}`;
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
