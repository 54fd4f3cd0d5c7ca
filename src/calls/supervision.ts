import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../errors.ts';
import type { Invocation } from '../policy/commands/bind.ts';
import { ContainerGone } from '../rooms/container-gone.ts';
import type { Container } from '../rooms/container.ts';
import type { Link } from '../rooms/link.ts';
import type { OperationRecords } from '../store/operation-records.ts';
import { CHUNK } from '../wire/channel.ts';
import { WireError } from '../wire/frames.ts';
import { decodePiece, GLIMPSE_EVERY_MS } from '../wire/output.ts';
import type { Exit } from '../wire/replies.ts';
import type { Exchange } from '../wire/requester.ts';
import { RequestError } from '../wire/requests.ts';
import type { KeptOutput } from './kept-output.ts';
import type { Operation } from './operation.ts';
import type { Verdict } from './result.ts';
import { verdictOfExit } from './verdict.ts';

/** How long roomd gets, after a timeout or a cancellation, before its container is removed. */
const GRACE_MS = 45_000;
/** How long one operation's output may keep the gateway from other calls. */
const TURN_MS = 2;

const NEVER_STARTED =
  'The connection to the room broke before the command started, and it was not sent again.';

type Following = Exchange<'run'> | Exchange<'follow'>;

/** Follows one operation in its container to the end, through broken streams. The command is sent once. */
export class Supervision {
  #link: Link | undefined;
  #unguard = () => {};
  readonly #deadlines: NodeJS.Timeout[] = [];

  constructor(
    private readonly operation: Operation,
    private readonly container: Container,
    private readonly records: OperationRecords,
  ) {}

  run(link: Link, { stdin, files, ...invocation }: Invocation): Promise<Verdict> {
    const { operation, container } = this;
    const input = stdin === undefined ? undefined : Buffer.from(stdin);
    const contents = files.map(({ path, content }) => ({ path, content: Buffer.from(content) }));
    return this.#supervise(async () => {
      this.#link = link;
      const exchange = link.open('run', {
        id: operation.id,
        ...invocation,
        outputOnFailure: operation.spec.output?.type === 'json' || undefined,
        stdinBytes: input?.length ?? null,
        files: contents.map(({ path, content }) => ({ path, bytes: content.length })),
        timeoutMs: operation.spec.timeoutMs,
        release: [...container.releases],
      });
      // Without an answer, roomd may not have received them, and would hold their output for good.
      const released = container.releases.splice(0);
      exchange.reply.catch(() => container.releases.push(...released));
      this.#unguard = container.health.whenDown((error) => exchange.cancel(error));
      try {
        if (input) await exchange.sendContent(input);
        for (const { content } of contents) await exchange.sendContent(content);
      } catch (error) {
        // roomd may have answered before it had all of it.
        if (!exchange.isOver) throw error;
      }
      return this.#consume(exchange);
    });
  }

  /** For an operation that an earlier gateway sent. */
  resume(): Promise<Verdict> {
    return this.#supervise(() => this.#rejoin());
  }

  async #supervise(begin: () => Promise<Exit>): Promise<Verdict> {
    const { operation } = this;
    const cancel = () => {
      this.#removeContainerIn(GRACE_MS);
      this.#kill();
    };
    this.#removeContainerIn(operation.spec.timeoutMs + GRACE_MS);
    if (operation.cancellation.aborted) cancel();
    else operation.cancellation.addEventListener('abort', cancel);
    try {
      for (let follow = begin; ; follow = () => this.#rejoin()) {
        try {
          return verdictOfExit(await follow(), operation.spec);
        } catch (error) {
          if (error instanceof WireError) this.#link?.close(error);
          if (error instanceof ContainerGone || !this.#link?.isClosed) return this.#explain(error);
        } finally {
          this.#unguard();
        }
      }
    } finally {
      this.#deadlines.forEach(clearTimeout);
    }
  }

  async #rejoin(): Promise<Exit> {
    const { operation } = this;
    this.#link = await this.container.link();
    const exchange = this.#link.open('follow', { id: operation.id, from: operation.offsets('received') });
    if (operation.cancellation.aborted) this.#kill();
    this.#acknowledge(exchange);
    return this.#consume(exchange).catch((error: unknown) => {
      throw error instanceof RequestError ? new ContainerGone('lost', NEVER_STARTED) : error;
    });
  }

  async #consume(exchange: Following): Promise<Exit> {
    const { operation } = this;
    const began = performance.now();
    let [notices, glimpses, yieldedAt] = [0, 0, began];
    for (let item = await exchange.next(); item; item = await exchange.next()) {
      const piece = item.bytes && decodePiece(item.bytes);
      if (piece) {
        // What is not kept has no other bound.
        if (piece.glimpse && ++glimpses > 100 + (2 * (performance.now() - began)) / GLIMPSE_EVERY_MS)
          throw new WireError('output without end');
        operation.take(piece);
        if (operation.kept[piece.stream].due) await this.#store(operation.kept[piece.stream], exchange);
      } else {
        if (++notices > 1) throw new WireError('two starts of one command');
        this.#unguard();
        operation.confirmStart();
      }
      if (
        operation.views.stdout.total + operation.views.stderr.total > CHUNK &&
        performance.now() - yieldedAt > TURN_MS
      ) {
        await nextTurn();
        yieldedAt = performance.now();
      }
    }
    return exchange.reply;
  }

  /** Until the store is back, roomd holds the output, and then the command. What is left at the end goes with the result. */
  async #store(kept: KeptOutput, exchange: Following): Promise<void> {
    for (let chunk = kept.due; chunk; chunk = kept.due) {
      try {
        await this.records.addOutput(this.operation.id, chunk);
        kept.noteStored(chunk);
        this.#acknowledge(exchange);
      } catch {
        if (exchange.isOver) return;
        // The wait is not roomd's fault.
        for (const deadline of this.#deadlines) deadline.refresh();
        await sleep(1000);
      }
    }
  }

  /** Lets roomd drop what is stored. It fails only when the exchange is over, which its reader learns anyway. */
  #acknowledge(exchange: Following): void {
    exchange.sendJson(this.operation.offsets('stored')).catch(() => {});
  }

  #kill(): void {
    try {
      this.#link?.open('kill', { id: this.operation.id });
    } catch {
      // The link is closed. If there is a next one, the operation is killed there.
    }
  }

  #removeContainerIn(ms: number): void {
    const remove = () =>
      this.container.end(ContainerGone.lost('was removed, since a command in it did not stop'));
    this.#deadlines.push(setTimeout(remove, ms));
  }

  #explain(error: unknown): Verdict {
    if (error instanceof Refusal) {
      const message =
        'The container engine stopped answering as the command was sent. If it started, it is being stopped.';
      return { status: 'lost', code: error.code, message, retryAfterSeconds: error.retryAfterSeconds };
    }
    if (!(error instanceof RequestError) || error.code !== 'command_not_found') throw error;
    const { image } = this.operation.spec;
    const message = `${error.message} in ${image ? `the image ${image}` : 'Warroom’s base image'}.`;
    return { status: 'refused', code: error.code, message };
  }
}
