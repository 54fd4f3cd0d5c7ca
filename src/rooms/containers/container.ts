import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerMetadata, Engine } from '../../engines/engine.ts';
import { toError } from '../../errors.ts';
import { TypedEmitter } from '../../util/typed-emitter.ts';
import { createDeferred, settlesWithin } from '../../util/async.ts';
import { WireError } from '../../wire/frames.ts';
import type { RoomdReplies } from '../../wire/replies.ts';
import { type PendingRequest, StreamEndedError } from '../../wire/requester.ts';
import type { RequestKind, RoomdRequests } from '../../wire/requests.ts';
import { ContainerGoneError } from './container-gone-error.ts';
import type { EngineHealth } from './engine-health.ts';
import { RoomdConnection, type ConnectionOwner } from './roomd-connection.ts';
import type { RoomOwnership } from '../room-ownership.ts';

/** If roomd has responded this recently, a command is sent without checking first that roomd is alive. */
const RECENT_RESPONSE_MS = 3000;
/**
 * How long to keep reconnecting after the stream to roomd ends, which happens when the engine restarts, for example.
 */
const RECONNECT_TIMEOUT_MS = 45_000;

/**
 * The gateway's handle on one running container. It keeps a connection to the container's roomd, and reconnects if
 * that breaks.
 */
export class Container implements ConnectionOwner {
  readonly #gone = createDeferred<ContainerGoneError>();
  /** Resolves with the reason when the container ends. */
  readonly gone = this.#gone.promise;
  endReason: ContainerGoneError | undefined;
  /**
   * Operations that the gateway no longer needs, normally because their results are stored. The next request tells
   * roomd to discard their output, and to kill any that is still running.
   */
  readonly operationsToForget: string[] = [];
  /** What roomd last reported. */
  status: RoomdReplies['status'] | undefined;
  /** `cpuUsed` carries the CPU time that the container has used since roomd's previous report. */
  readonly events = new TypedEmitter<{ cpuUsed: [seconds: number] }>();

  #connection: RoomdConnection | undefined;
  #reconnecting: Promise<void> | undefined;
  #isDetached = false;
  #isAdopted = false;

  constructor(
    readonly metadata: ContainerMetadata,
    private readonly engine: Engine,
    readonly streamHealth: EngineHealth,
    readonly ownership: RoomOwnership,
  ) {}

  /** Connects over the stream of a container that has just started, and waits until its roomd responds. */
  async handshake(stream: Duplex): Promise<void> {
    const connection = new RoomdConnection(stream, false, this);
    await connection.fetchStatus();
    this.#setConnection(connection);
  }

  /** Starts connecting to a container that an earlier gateway started. */
  adopt(): void {
    this.#isAdopted = true;
    this.#reconnecting = this.#reconnect();
  }

  /**
   * Returns the current connection, and waits during a reconnect. Throws `ContainerGoneError` if the container has
   * ended or was detached.
   */
  async getConnection(): Promise<RoomdConnection> {
    while (!this.endReason && !this.#isDetached && (!this.#connection || this.#connection.isClosed)) {
      await (this.#connection?.closed ?? Promise.race([this.#reconnecting, this.gone]));
    }
    if (this.#isDetached) throw ContainerGoneError.handedOver();
    if (this.endReason || !this.#connection) throw this.endReason ?? ContainerGoneError.lost('was lost');
    return this.#connection;
  }

  /**
   * Returns a connection on which roomd has just responded, so that a command is not sent to a dead or frozen
   * container.
   */
  async getLiveConnection(): Promise<RoomdConnection> {
    const current = this.#connection;
    if (current && !current.isClosed && performance.now() - current.lastReceivedAt < RECENT_RESPONSE_MS)
      return current;
    for (;;) {
      const connection = await this.streamHealth.rejectIfDown(this.getConnection());
      if (await this.streamHealth.rejectIfDown(connection.fetchStatus().catch(() => undefined)))
        return connection;
    }
  }

  /**
   * Sends roomd a request other than running a command, such as reading a file, and returns what `handle` makes of
   * it. The request is cancelled if `signal` aborts or the engine goes down.
   */
  async request<Kind extends RequestKind, Result>(
    kind: Kind,
    request: RoomdRequests[Kind],
    signal: AbortSignal,
    handle: (pending: PendingRequest<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const connection = await this.getLiveConnection();
    signal.throwIfAborted();
    const pending = connection.open(kind, request);
    const cancel = () => pending.cancel(toError(signal.reason));
    const stopWatchingEngine = this.streamHealth.onDown((error) => pending.cancel(error));
    signal.addEventListener('abort', cancel);
    try {
      return await handle(pending);
    } catch (error) {
      if (error instanceof WireError) connection.close(error);
      if (!connection.isClosed) throw error;
      await this.streamHealth.rejectIfDown(this.getConnection());
      throw new ContainerGoneError(
        'lost',
        'The connection to the room broke during the call. Check its effect, and try again.',
      );
    } finally {
      pending.cancel(REQUEST_FINISHED);
      signal.removeEventListener('abort', cancel);
      stopWatchingEngine();
    }
  }

  onStatus(status: RoomdReplies['status']): void {
    if (this.status) this.events.emit('cpuUsed', Math.max(0, status.cpuSeconds - this.status.cpuSeconds));
    this.status = status;
  }

  /** Marks the container as ended and resolves `gone`. The scheduler then removes it from the engine. */
  end(reason: ContainerGoneError): void {
    // If this replica's lease has expired, the container may belong to another replica by now and must not be
    // removed.
    this.ownership.releaseRoomsIfExpired();
    if (this.endReason || this.#isDetached) return;
    this.endReason = reason;
    this.#connection?.close(reason);
    this.#gone.resolve(reason);
  }

  /** Disconnects, and leaves the container running for the next gateway. */
  detach(): void {
    this.#isDetached = true;
    this.#connection?.close(new StreamEndedError('the gateway has released the room'));
  }

  #setConnection(connection: RoomdConnection): void {
    this.#connection = connection;
    if (this.endReason || this.#isDetached) connection.close(REQUEST_FINISHED);
    void connection.closed.then((error) => {
      this.#connection = undefined;
      if (this.endReason || this.#isDetached) return;
      if (error instanceof StreamEndedError) this.#reconnecting = this.#reconnect();
      else this.end(ContainerGoneError.lost(`was removed because the room’s supervisor ${error.message}`));
    });
  }

  async #reconnect(): Promise<void> {
    const deadline = performance.now() + RECONNECT_TIMEOUT_MS;
    for (let attempt = 1; !this.endReason && !this.#isDetached; attempt++) {
      // The engine closes the stream a moment before it reports that the container has stopped.
      await sleep(Math.min(100 * attempt, 1000));
      try {
        const exitReason = await this.engine.getExitReason(this.metadata.id);
        if (exitReason) return this.end(ContainerGoneError.fromExitReason(exitReason, this.metadata.memory));
        const { stream } = await this.engine.attach(this.metadata.id);
        // roomd serves one gateway at a time, so a handshake would disconnect the container's new owner.
        this.ownership.releaseRoomsIfExpired();
        if (this.#isDetached) return void stream.destroy();
        const connection = new RoomdConnection(stream, true, this);
        await settlesWithin(connection.fetchStatus(), Math.min(1000 * 2 ** attempt, 15_000));
        if (this.#isAdopted && this.status?.used === false) {
          // Its gateway may have died before the container was fully set up. Removing an unused container loses
          // nothing.
          this.end(ContainerGoneError.lost('had never been used'));
        } else if (connection.lastReceivedAt > 0 && !connection.isClosed)
          return this.#setConnection(connection);
        connection.close(REQUEST_FINISHED);
      } catch {
        // The engine is down, or the container is being removed. Try again until the deadline.
      }
      if (performance.now() > deadline)
        this.end(ContainerGoneError.lost(`could not be reached for ${RECONNECT_TIMEOUT_MS / 1000} s`));
    }
  }
}

const REQUEST_FINISHED = new Error('the request is over');
