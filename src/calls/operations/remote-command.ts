import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../errors.ts';
import type { Invocation } from '../../policy/commands/bind-variants.ts';
import { ContainerGoneError } from '../../rooms/containers/container-gone-error.ts';
import type { Container } from '../../rooms/containers/container.ts';
import type { RoomdConnection } from '../../rooms/containers/roomd-connection.ts';
import type { OperationStore } from '../../store/table-stores/operation-store.ts';
import { CHUNK_BYTES } from '../../wire/wire-channel.ts';
import { WireError } from '../../wire/frames.ts';
import { decodeOutputChunk, TAIL_PREVIEW_INTERVAL_MS } from '../../wire/output-chunk.ts';
import type { CommandExit } from '../../wire/replies.ts';
import type { PendingRequest } from '../../wire/requester.ts';
import { RequestError } from '../../wire/requests.ts';
import type { OutputSpool } from '../output/output-spool.ts';
import type { Operation } from './operation.ts';
import type { Outcome } from '../result.ts';
import { exitToOutcome } from './exit-outcome.ts';

/** How long roomd gets to stop a command after a timeout or a cancellation. After that, its container is removed. */
const GRACE_MS = 45_000;
/** How long one operation's output may occupy the event loop before other calls get a turn. */
const YIELD_AFTER_MS = 2;

const NEVER_STARTED =
  'The connection to the room broke before the command started, and it was not sent again.';

type OutputRequest = PendingRequest<'run'> | PendingRequest<'follow'>;

/**
 * Sends one operation's command to roomd, and reads its output until it exits. If the connection breaks, it
 * reattaches to the running command. It never sends the command twice.
 */
export class RemoteCommand {
  #connection: RoomdConnection | undefined;
  #stopWatchingEngine = () => {};
  readonly #containerRemovalTimers: NodeJS.Timeout[] = [];

  constructor(
    private readonly operation: Operation,
    private readonly container: Container,
    private readonly store: OperationStore,
  ) {}

  /** Sends the command, and returns its outcome when it ends. */
  run(connection: RoomdConnection, invocation: Invocation): Promise<Outcome> {
    return this.#followToEnd(() => this.#send(connection, invocation));
  }

  /** Reattaches to a command that an earlier gateway sent, and returns its outcome when it ends. */
  resume(): Promise<Outcome> {
    return this.#followToEnd(() => this.#reattach());
  }

  /** Sends the `run` request. Inside the container, `handlers.run` in roomd/main.ts receives it. */
  async #send(connection: RoomdConnection, invocation: Invocation): Promise<CommandExit> {
    const { argv, cwd, env, paths, stdin, files, nextSteps, outputPath, secrets } = invocation;
    const { operation, container } = this;
    const input = stdin === undefined ? undefined : Buffer.from(stdin);
    const contents = files.map(({ path, content }) => ({ path, content: Buffer.from(content) }));
    this.#connection = connection;
    const request = connection.open('run', {
      id: operation.id,
      argv,
      cwd,
      env,
      paths,
      outputPath,
      secrets,
      further: nextSteps,
      outputOnFailure: operation.spec.output?.type === 'json' || undefined,
      stdinBytes: input?.length ?? null,
      files: contents.map(({ path, content }) => ({ path, bytes: content.length })),
      timeoutMs: operation.spec.timeoutMs,
      release: [...container.operationsToForget],
    });
    // If the request fails, roomd may not have received these releases and would keep their output forever, so
    // queue them again.
    const forgotten = container.operationsToForget.splice(0);
    request.reply.catch(() => container.operationsToForget.push(...forgotten));
    this.#stopWatchingEngine = container.streamHealth.onDown((error) => request.cancel(error));
    try {
      if (input) await request.sendContent(input);
      for (const { content } of contents) await request.sendContent(content);
    } catch (error) {
      // roomd may have replied, for example with a refusal, before it received all the input.
      if (!request.isFinished) throw error;
    }
    return this.#readOutput(request);
  }

  /** Runs `firstAttempt`, and reattaches after each broken connection until the command exits or its container is gone. */
  async #followToEnd(firstAttempt: () => Promise<CommandExit>): Promise<Outcome> {
    const { operation } = this;
    const cancel = () => {
      this.#scheduleContainerRemoval(GRACE_MS);
      this.#kill();
    };
    this.#scheduleContainerRemoval(operation.spec.timeoutMs + GRACE_MS);
    if (operation.cancellation.aborted) cancel();
    else operation.cancellation.addEventListener('abort', cancel);
    try {
      for (let attempt = firstAttempt; ; attempt = () => this.#reattach()) {
        try {
          return exitToOutcome(await attempt(), operation.spec);
        } catch (error) {
          if (error instanceof WireError) this.#connection?.close(error);
          const shouldReattach = this.#connection?.isClosed && !(error instanceof ContainerGoneError);
          if (!shouldReattach) return this.#explainOrRethrow(error);
        } finally {
          this.#stopWatchingEngine();
        }
      }
    } finally {
      this.#containerRemovalTimers.forEach(clearTimeout);
    }
  }

  async #reattach(): Promise<CommandExit> {
    const { operation } = this;
    this.#connection = await this.container.getConnection();
    const request = this.#connection.open('follow', {
      id: operation.id,
      from: operation.offsets('received'),
    });
    if (operation.cancellation.aborted) this.#kill();
    this.#acknowledge(request);
    return this.#readOutput(request).catch((error: unknown) => {
      throw error instanceof RequestError ? new ContainerGoneError('lost', NEVER_STARTED) : error;
    });
  }

  async #readOutput(request: OutputRequest): Promise<CommandExit> {
    const { operation } = this;
    const startedAt = performance.now();
    let [startReports, tailPreviews, yieldedAt] = [0, 0, startedAt];
    for (let item = await request.next(); item; item = await request.next()) {
      const chunk = item.bytes && decodeOutputChunk(item.bytes);
      if (chunk) {
        // Tail previews do not count towards the output limit, so their rate is limited here.
        if (
          chunk.isTailPreview &&
          ++tailPreviews > 100 + (2 * (performance.now() - startedAt)) / TAIL_PREVIEW_INTERVAL_MS
        )
          throw new WireError('sent output previews too often');
        operation.addOutput(chunk);
        if (operation.spools[chunk.stream].nextToStore)
          await this.#storeOutput(operation.spools[chunk.stream], request);
      } else {
        // The only item that is not output is `{ started: true }`.
        if (++startReports > 1) throw new WireError('reported two starts of one command');
        this.#stopWatchingEngine();
        operation.confirmStart();
      }
      if (
        operation.previews.stdout.totalBytes + operation.previews.stderr.totalBytes > CHUNK_BYTES &&
        performance.now() - yieldedAt > YIELD_AFTER_MS
      ) {
        await nextTurn();
        yieldedAt = performance.now();
      }
    }
    return request.reply;
  }

  /**
   * Stores the full chunks, and retries while the store is down. Meanwhile roomd buffers the output, and pauses the
   * command when its buffer is full. Whatever is left when the command ends is stored with its result.
   */
  async #storeOutput(spool: OutputSpool, request: OutputRequest): Promise<void> {
    for (let chunk = spool.nextToStore; chunk; chunk = spool.nextToStore) {
      try {
        await this.store.addOutput(this.operation.id, chunk);
        spool.markStored(chunk);
        this.#acknowledge(request);
      } catch {
        if (request.isFinished) return;
        // The delay is not roomd's fault, so restart its deadlines.
        for (const timer of this.#containerRemovalTimers) timer.refresh();
        await sleep(1000);
      }
    }
  }

  /**
   * Tells roomd that it may discard the stored output. This fails only if the request has ended, which `#readOutput`
   * notices anyway.
   */
  #acknowledge(request: OutputRequest): void {
    request.sendJson(this.operation.offsets('stored')).catch(() => {});
  }

  #kill(): void {
    try {
      this.#connection?.open('kill', { id: this.operation.id });
    } catch {
      // The connection is closed. `#reattach` kills the command on the next one.
    }
  }

  #scheduleContainerRemoval(ms: number): void {
    const remove = () =>
      this.container.end(ContainerGoneError.lost('was removed because a command in it did not stop'));
    this.#containerRemovalTimers.push(setTimeout(remove, ms));
  }

  /** Returns an outcome for the two errors that need the operation's details. `OperationRunner` handles the rest. */
  #explainOrRethrow(error: unknown): Outcome {
    if (error instanceof Refusal) {
      // roomd stops the command when it is told to forget the operation, which happens after this outcome is stored.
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
