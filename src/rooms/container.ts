import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerFacts, Engine } from '../engines/engine.ts';
import { asError } from '../errors.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { deferred, settlesWithin } from '../waiting.ts';
import { WireError } from '../wire/frames.ts';
import type { Replies } from '../wire/replies.ts';
import { type Exchange, StreamEnded } from '../wire/requester.ts';
import type { RequestKind, Requests } from '../wire/requests.ts';
import { ContainerGone } from './container-gone.ts';
import type { EngineHealth } from './engine-health.ts';
import { Link, type LinkOwner } from './link.ts';
import type { Tenure } from './tenure.ts';

/** If roomd has responded this recently, a command is sent without checking first that roomd is alive. */
const FRESH_MS = 3000;
/**
 * How long to keep reconnecting after the stream to roomd ends, which happens when the engine restarts, for example.
 */
const REATTACH_MS = 45_000;

/**
 * The gateway's handle on one running container. It keeps a connection to the container's roomd, and reconnects if
 * that breaks.
 */
export class Container implements LinkOwner {
  readonly #gone = deferred<ContainerGone>();
  /** Resolves with the reason when the container ends. */
  readonly gone = this.#gone.promise;
  ended: ContainerGone | undefined;
  /** Finished operations whose results are stored. The next request tells roomd that it may discard their output. */
  readonly releases: string[] = [];
  /** What roomd last reported. */
  status: Replies['status'] | undefined;
  /** `cpuUsed` carries the CPU time that the container has used since roomd's previous report. */
  readonly events = new TypedEmitter<{ cpuUsed: [seconds: number] }>();

  #link: Link | undefined;
  #seeking: Promise<void> | undefined;
  #detached = false;
  #adopted = false;

  constructor(
    readonly facts: ContainerFacts,
    private readonly engine: Engine,
    readonly health: EngineHealth,
    readonly tenure: Tenure,
  ) {}

  /** Connects over the stream of a container that has just started, and waits until its roomd responds. */
  async greet(stream: Duplex): Promise<void> {
    const link = new Link(stream, false, this);
    await link.status();
    this.#use(link);
  }

  /** Starts connecting to a container that an earlier gateway started. */
  adopt(): void {
    this.#adopted = true;
    this.#seeking = this.#seek();
  }

  /**
   * Returns the current connection, and waits during a reconnect. Throws `ContainerGoneError` if the container has
   * ended or was detached.
   */
  async link(): Promise<Link> {
    while (!this.ended && !this.#detached && (!this.#link || this.#link.isClosed)) {
      await (this.#link?.closed ?? Promise.race([this.#seeking, this.gone]));
    }
    if (this.#detached) throw ContainerGone.handedOver();
    if (this.ended || !this.#link) throw this.ended ?? ContainerGone.lost('was lost');
    return this.#link;
  }

  /**
   * Returns a connection on which roomd has just responded, so that a command is not sent to a dead or frozen
   * container.
   */
  async liveLink(): Promise<Link> {
    const current = this.#link;
    if (current && !current.isClosed && performance.now() - current.heardAt < FRESH_MS) return current;
    for (;;) {
      const link = await this.health.guard(this.link());
      if (await this.health.guard(link.status().catch(() => undefined))) return link;
    }
  }

  /**
   * Sends roomd a request other than running a command, such as reading a file, and returns what `handle` makes of
   * it. The request is cancelled if `signal` aborts or the engine goes down.
   */
  async request<Kind extends RequestKind, Result>(
    kind: Kind,
    request: Requests[Kind],
    signal: AbortSignal,
    use: (exchange: Exchange<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const link = await this.liveLink();
    signal.throwIfAborted();
    const exchange = link.open(kind, request);
    const giveUp = () => exchange.cancel(asError(signal.reason));
    const unguard = this.health.whenDown((error) => exchange.cancel(error));
    signal.addEventListener('abort', giveUp);
    try {
      return await use(exchange);
    } catch (error) {
      if (error instanceof WireError) link.close(error);
      if (!link.isClosed) throw error;
      await this.health.guard(this.link());
      throw new ContainerGone(
        'lost',
        'The connection to the room broke during the call. Check its effect, and try again.',
      );
    } finally {
      exchange.cancel(ENDED);
      signal.removeEventListener('abort', giveUp);
      unguard();
    }
  }

  onStatus(status: Replies['status']): void {
    if (this.status) this.events.emit('cpuUsed', Math.max(0, status.cpuSeconds - this.status.cpuSeconds));
    this.status = status;
  }

  /** Marks the container as ended and resolves `gone`. The scheduler then removes it from the engine. */
  end(reason: ContainerGone): void {
    // If the lease has expired, the container may belong to another replica by now and must not be removed.
    this.tenure.releaseRoomsIfExpired();
    if (this.ended || this.#detached) return;
    this.ended = reason;
    this.#link?.close(reason);
    this.#gone.resolve(reason);
  }

  /** Disconnects, and leaves the container running for the next gateway. */
  detach(): void {
    this.#detached = true;
    this.#link?.close(new StreamEnded('the gateway has released the room'));
  }

  #use(link: Link): void {
    this.#link = link;
    if (this.ended || this.#detached) link.close(ENDED);
    void link.closed.then((error) => {
      this.#link = undefined;
      if (this.ended || this.#detached) return;
      if (error instanceof StreamEnded) this.#seeking = this.#seek();
      else this.end(ContainerGone.lost(`was removed because the room’s supervisor ${error.message}`));
    });
  }

  async #seek(): Promise<void> {
    const deadline = performance.now() + REATTACH_MS;
    for (let attempt = 1; !this.ended && !this.#detached; attempt++) {
      // The engine closes the stream a moment before it reports that the container has stopped.
      await sleep(Math.min(100 * attempt, 1000));
      try {
        const fate = await this.engine.fate(this.facts.id);
        if (fate) return this.end(ContainerGone.of(fate, this.facts.memory));
        const { stream } = await this.engine.attach(this.facts.id);
        // roomd serves one gateway at a time, so a handshake would disconnect the container's new owner.
        this.tenure.releaseRoomsIfExpired();
        if (this.#detached) return void stream.destroy();
        const link = new Link(stream, true, this);
        await settlesWithin(link.status(), Math.min(1000 * 2 ** attempt, 15_000));
        if (this.#adopted && this.status?.used === false) {
          // Its gateway may have died before the container was fully set up. Removing an unused container loses
          // nothing.
          this.end(ContainerGone.lost('had never been used'));
        } else if (link.heardAt > 0 && !link.isClosed) return this.#use(link);
        link.close(ENDED);
      } catch {
        // The engine is down, or the container is being removed. Try again until the deadline.
      }
      if (performance.now() > deadline)
        this.end(ContainerGone.lost(`could not be reached for ${REATTACH_MS / 1000} s`));
    }
  }
}

const ENDED = new Error('the request is over');
