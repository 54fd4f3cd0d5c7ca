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

/** How long roomd gets to stop a command after a timeout or a cancellation. After that, its container is removed. */
const GRACE_MS = 45_000;
/** How long one operation's output may occupy the event loop before other calls get a turn. */
const TURN_MS = 2;

const NEVER_STARTED =
  'The connection to the room broke before the command started, and it was not sent again.';

type Following = Exchange<'run'> | Exchange<'follow'>;

/**
 * Sends one operation's command to roomd, and reads its output until it exits. If the connection breaks, the monitor
 * reattaches to the running command. It never sends the command twice.
 */
export class Supervision {
  #link: Link | undefined;
  #unguard = () => {};
  readonly #deadlines: NodeJS.Timeout[] = [];

  constructor(
    private readonly operation: Operation,
    private readonly container: Container,
    private readonly records: OperationRecords,
  ) {}

  /** Sends the command, and returns its outcome when it ends. */
  run(link: Link, { stdin, files, further, ...invocation }: Invocation): Promise<Verdict> {
    const { operation, container } = this;
    const input = stdin === undefined ? undefined : Buffer.from(stdin);
    const contents = files.map(({ path, content }) => ({ path, content: Buffer.from(content) }));
    return this.#supervise(async () => {
      this.#link = link;
      const exchange = link.open('run', {
        id: operation.id,
        ...invocation,
        further,
        outputOnFailure: operation.spec.output?.type === 'json' || undefined,
        stdinBytes: input?.length ?? null,
        files: contents.map(({ path, content }) => ({ path, bytes: content.length })),
        timeoutMs: operation.spec.timeoutMs,
        release: [...container.releases],
      });
      // If the request fails, roomd may not have received these releases and would keep their output forever, so
      // queue them again.
      const released = container.releases.splice(0);
      exchange.reply.catch(() => container.releases.push(...released));
      this.#unguard = container.health.whenDown((error) => exchange.cancel(error));
      try {
        if (input) await exchange.sendContent(input);
        for (const { content } of contents) await exchange.sendContent(content);
      } catch (error) {
        // roomd may have replied, for example with a refusal, before it received all the input.
        if (!exchange.isOver) throw error;
      }
      return this.#consume(exchange);
    });
  }

  /** Reattaches to a command that an earlier gateway sent, and returns its outcome when it ends. */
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
        // Tail previews do not count towards the output limit, so their rate is limited here.
        if (piece.glimpse && ++glimpses > 100 + (2 * (performance.now() - began)) / GLIMPSE_EVERY_MS)
          throw new WireError('sent output previews too often');
        operation.take(piece);
        if (operation.kept[piece.stream].due) await this.#store(operation.kept[piece.stream], exchange);
      } else {
        if (++notices > 1) throw new WireError('reported two starts of one command');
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

  /**
   * Stores the full chunks, and retries while the store is down. Meanwhile roomd buffers the output, and pauses the
   * command when its buffer is full. Whatever is left when the command ends is stored with its result.
   */
  async #store(kept: KeptOutput, exchange: Following): Promise<void> {
    for (let chunk = kept.due; chunk; chunk = kept.due) {
      try {
        await this.records.addOutput(this.operation.id, chunk);
        kept.noteStored(chunk);
        this.#acknowledge(exchange);
      } catch {
        if (exchange.isOver) return;
        // The delay is not roomd's fault, so restart its deadlines.
        for (const deadline of this.#deadlines) deadline.refresh();
        await sleep(1000);
      }
    }
  }

  /**
   * Tells roomd that it may discard the stored output. This fails only if the request has ended, which `#readOutput`
   * notices anyway.
   */
  #acknowledge(exchange: Following): void {
    exchange.sendJson(this.operation.offsets('stored')).catch(() => {});
  }

  #kill(): void {
    try {
      this.#link?.open('kill', { id: this.operation.id });
    } catch {
      // The connection is closed. `#reattach` kills the command on the next one.
    }
  }

  #removeContainerIn(ms: number): void {
    const remove = () =>
      this.container.end(ContainerGone.lost('was removed because a command in it did not stop'));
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
