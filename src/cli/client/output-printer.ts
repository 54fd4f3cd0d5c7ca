import { once } from 'node:events';
import { z } from 'zod';
import { type StreamOffsets, type StreamName, STREAM_NAMES } from '../../wire/requests.ts';

const PAGE_BYTES = 1024 * 1024;
/** With more queued tasks than this, chunks from progress notifications are dropped. */
const MAX_QUEUED_TASKS = 4;

const outputChunkSchema = z.object({
  operationId: z.string(),
  stream: z.enum(STREAM_NAMES),
  offset: z.number(),
  nextOffset: z.number(),
  text: z.string(),
});
const progressSchema = z.object({
  message: z.string().optional(),
  _meta: z.object({ 'warroom/output': z.array(outputChunkSchema), 'warroom/alerts': z.array(z.unknown()) }),
});
const outputPageSchema = z.object({
  content: z.string(),
  nextOffset: z.number(),
  skippedBytes: z.number(),
  more: z.boolean(),
});
const operationResultSchema = z.object({
  operationId: z.string(),
  status: z.string(),
  truncated: z.boolean(),
  redrawn: z.boolean().optional(),
  stdout: z.string(),
  stderr: z.string(),
  stdoutBytes: z.number(),
  stderrBytes: z.number(),
  output: z.object({ type: z.string() }).optional(),
});

/**
 * Prints an operation's output exactly once and in order. The output normally comes from progress notifications. If
 * those leave a gap, the missing part is read page by page with `operation_output`.
 */
export class OutputPrinter {
  /** The operation that is being printed, or `undefined` until a notification or a result has named it. */
  operationId: string | undefined;
  /** How much has been printed, by operation id. One call can run several operations, such as a role's gates. */
  readonly #printedOffsets = new Map<string, StreamOffsets>();
  #queueTail = Promise.resolve();
  #queuedCount = 0;

  constructor(private readonly readPage: (input: Record<string, unknown>) => Promise<unknown>) {}

  /** Prints the output chunks in a progress notification or, if it has no chunks or alerts, its message. */
  printProgress(notification: unknown): void {
    const { message, _meta } = progressSchema.safeParse(notification).data ?? {};
    const chunks = _meta?.['warroom/output'] ?? [];
    if (message && chunks.length === 0 && _meta?.['warroom/alerts'].length === 0)
      process.stderr.write(message);
    // If stdout is too slow to keep up, drop these chunks. They are read as pages later.
    if (this.#queuedCount > MAX_QUEUED_TASKS) return;
    for (const { operationId, stream, offset, nextOffset, text } of chunks) {
      this.operationId = operationId;
      void this.#enqueue(async () => {
        if (offset === this.#getPrintedOffsets(operationId)[stream])
          await this.#print(operationId, stream, text, nextOffset);
        else if (nextOffset > this.#getPrintedOffsets(operationId)[stream])
          await this.#printPages(operationId, stream);
      }).catch(() => {});
    }
  }

  /** Prints the part of a result's output that has not been printed yet. */
  printRemaining(result: unknown): Promise<void> {
    const {
      operationId,
      status,
      truncated,
      redrawn,
      output: declaredOutput,
      ...output
    } = operationResultSchema.parse(result);
    // If stdout is an image, audio or a file, the result has it as a content block, which `printResult` prints.
    const isContentBlock =
      status !== 'failed' && ['image', 'audio', 'file', 'content'].includes(declaredOutput?.type ?? '');
    this.operationId = operationId;
    return this.#enqueue(async () => {
      for (const stream of STREAM_NAMES) {
        const total = output[`${stream}Bytes`];
        const printed = this.#getPrintedOffsets(operationId)[stream];
        if (printed >= total || (isContentBlock && stream === 'stdout')) continue;
        if (printed === 0 && !truncated && !redrawn && status !== 'running')
          await this.#print(operationId, stream, output[stream], total);
        else await this.#printPages(operationId, stream);
      }
    });
  }

  async #printPages(operationId: string, stream: StreamName): Promise<void> {
    for (let more = true; more;) {
      const response = await this.readPage({
        operationId,
        stream,
        offset: this.#getPrintedOffsets(operationId)[stream],
        maxBytes: PAGE_BYTES,
      });
      const page = outputPageSchema.safeParse(response).data;
      if (!page)
        throw new Error(
          `Cannot read the rest of the output: ${z.object({ message: z.string() }).parse(response).message}`,
        );
      if (page.skippedBytes > 0)
        console.error(`warroom: ${page.skippedBytes} bytes of ${stream} were not kept.`);
      await this.#print(operationId, stream, page.content, page.nextOffset);
      more = page.more;
    }
  }

  async #print(operationId: string, stream: StreamName, text: string, nextOffset: number): Promise<void> {
    this.#getPrintedOffsets(operationId)[stream] = nextOffset;
    if (!process[stream].write(text)) await once(process[stream], 'drain');
  }

  #getPrintedOffsets(operationId: string): StreamOffsets {
    const offsets = this.#printedOffsets.get(operationId) ?? { stdout: 0, stderr: 0 };
    this.#printedOffsets.set(operationId, offsets);
    return offsets;
  }

  /** Runs `work` after all previously queued work has settled. */
  #enqueue(work: () => Promise<void>): Promise<void> {
    this.#queuedCount++;
    const task = this.#queueTail.then(work).finally(() => this.#queuedCount--);
    this.#queueTail = task.catch(() => {});
    return task;
  }
}
