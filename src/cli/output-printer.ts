import { once } from 'node:events';
import { z } from 'zod';
import { type Offsets, type StreamName, STREAMS } from '../wire/requests.ts';

const PAGE_BYTES = 1024 * 1024;
/** With more queued tasks than this, chunks from progress notifications are dropped. */
const MAX_QUEUED_TASKS = 4;

const piece = z.object({
  operationId: z.string(),
  stream: z.enum(STREAMS),
  offset: z.number(),
  nextOffset: z.number(),
  text: z.string(),
});
const update = z.object({
  message: z.string().optional(),
  _meta: z.object({ 'warroom/output': z.array(piece), 'warroom/alerts': z.array(z.unknown()) }),
});
const page = z.object({
  content: z.string(),
  nextOffset: z.number(),
  skippedBytes: z.number(),
  more: z.boolean(),
});
const result = z.object({
  operationId: z.string(),
  status: z.string(),
  truncated: z.boolean(),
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
  readonly #offsets = new Map<string, Offsets>();
  #turn = Promise.resolve();
  #waiting = 0;

  constructor(private readonly readPage: (input: Record<string, unknown>) => Promise<unknown>) {}

  /** Prints the output chunks in a progress notification or, if it has no chunks or alerts, its message. */
  progress(notification: unknown): void {
    const { message, _meta } = update.safeParse(notification).data ?? {};
    const pieces = _meta?.['warroom/output'] ?? [];
    if (message && pieces.length === 0 && _meta?.['warroom/alerts'].length === 0)
      process.stderr.write(message);
    // If stdout is too slow to keep up, drop these chunks. They are read as pages later.
    if (this.#waiting > MAX_QUEUED_TASKS) return;
    for (const { operationId, stream, offset, nextOffset, text } of pieces) {
      this.operationId = operationId;
      void this.#inTurn(async () => {
        if (offset === this.#printed(operationId)[stream])
          await this.#print(operationId, stream, text, nextOffset);
        else if (nextOffset > this.#printed(operationId)[stream]) await this.#printPages(operationId, stream);
      }).catch(() => {});
    }
  }

  /** Prints the part of a result's output that has not been printed yet. */
  catchUp(answer: unknown): Promise<void> {
    const { operationId, status, truncated, output: declared, ...output } = result.parse(answer);
    // If stdout is an image, audio or a file, the result has it as a content block, which `printResult` prints.
    const isAttached =
      status !== 'failed' && ['image', 'audio', 'file', 'content'].includes(declared?.type ?? '');
    this.operationId = operationId;
    return this.#inTurn(async () => {
      for (const stream of STREAMS) {
        const total = output[`${stream}Bytes`];
        const printed = this.#printed(operationId)[stream];
        if (printed >= total || (isAttached && stream === 'stdout')) continue;
        if (printed === 0 && !truncated && status !== 'running')
          await this.#print(operationId, stream, output[stream], total);
        else await this.#printPages(operationId, stream);
      }
    });
  }

  async #printPages(operationId: string, stream: StreamName): Promise<void> {
    for (let more = true; more;) {
      const answer = await this.readPage({
        operationId,
        stream,
        offset: this.#printed(operationId)[stream],
        maxBytes: PAGE_BYTES,
      });
      const next = page.safeParse(answer).data;
      if (!next)
        throw new Error(
          `Cannot read the rest of the output: ${z.object({ message: z.string() }).parse(answer).message}`,
        );
      if (next.skippedBytes > 0)
        console.error(`warroom: ${next.skippedBytes} bytes of ${stream} were not kept.`);
      await this.#print(operationId, stream, next.content, next.nextOffset);
      more = next.more;
    }
  }

  async #print(operationId: string, stream: StreamName, text: string, nextOffset: number): Promise<void> {
    this.#printed(operationId)[stream] = nextOffset;
    if (!process[stream].write(text)) await once(process[stream], 'drain');
  }

  #printed(operationId: string): Offsets {
    const offsets = this.#offsets.get(operationId) ?? { stdout: 0, stderr: 0 };
    this.#offsets.set(operationId, offsets);
    return offsets;
  }

  /** Runs `work` after all previously queued work has settled. */
  #inTurn(work: () => Promise<void>): Promise<void> {
    this.#waiting++;
    const turn = this.#turn.then(work).finally(() => this.#waiting--);
    this.#turn = turn.catch(() => {});
    return turn;
  }
}
