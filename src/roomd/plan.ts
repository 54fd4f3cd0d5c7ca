import { fstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { MAX_OUTPUT_FILE, RequestError, type Requests, type StepRequest } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { errorCode, explained } from './file-errors.ts';
import { checkPaths, explainLaunchFailure, type Launch } from './launch.ts';
import { resolveInside } from './paths.ts';
import { MARKER } from './processes.ts';
import { chunks, withFile } from './regular-file.ts';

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

/** What an operation is to do: its steps, with the files that go in and the one that comes out. */
export class Plan {
  readonly #steps: StepRequest[];
  #stdin: Buffer | undefined;
  /** A file's times come from a clock that lags by a few milliseconds. */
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

  /** Takes the content that follows the request. */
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

  /** Its paths are checked now, since an earlier step may have made or changed them. */
  step(index: number): Launch {
    const step = this.#steps[index] ?? this.request;
    const env = { ...this.env, ...step.env, [MARKER]: this.request.id };
    return { argv: step.argv, cwd: checkPaths(step), env, stdin: index === 0 ? this.#stdin : undefined };
  }

  explain(error: unknown, index: number): string {
    return messageOf(explained(explainLaunchFailure(error, this.#steps[index]?.argv[0] ?? ''), undefined));
  }

  /** Copies the output file, if there is to be one. Gives the reason where it cannot. */
  async deliver(take: (bytes: Buffer) => void, failed: boolean): Promise<string | undefined> {
    const { outputPath: path, outputOnFailure } = this.request;
    if (path === undefined || (failed && !outputOnFailure)) return undefined;
    try {
      return await withFile(path.startsWith('/tmp/') ? path : resolveInside(path), path, (file) => {
        // What an earlier run left says nothing of this failure.
        if (failed && fstatSync(file.fd).ctimeMs < this.#madeAt) return undefined;
        if (file.size > MAX_OUTPUT_FILE)
          return `The output ${path} is larger than ${MAX_OUTPUT_FILE / 2 ** 20} MiB.`;
        for (const chunk of chunks(file, 0, file.size)) take(chunk);
        return undefined;
      });
    } catch (error) {
      return failed ? undefined : `The command gave no output: ${messageOf(explained(error, path))}`;
    }
  }

  cleanUp(): void {
    try {
      for (const { path } of this.request.files ?? [])
        rmSync(dirname(path), { recursive: true, force: true });
    } catch {
      // The command has locked the folder, which then goes with the container.
    }
  }
}
