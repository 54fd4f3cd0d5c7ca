import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerFacts, Engine } from '../engines/engine.ts';
import { asError } from '../errors.ts';
import { deferred, settlesWithin } from '../waiting.ts';
import { WireError } from '../wire/frames.ts';
import type { Replies } from '../wire/replies.ts';
import { type Exchange, StreamEnded } from '../wire/requester.ts';
import type { RequestKind, Requests } from '../wire/requests.ts';
import { ContainerGone } from './container-gone.ts';
import type { EngineHealth } from './engine-health.ts';
import { Link, type LinkOwner } from './link.ts';
import type { Tenure } from './tenure.ts';

/** A roomd that answered this recently gets a call without being asked first. */
const FRESH_MS = 3000;
/** How long a container whose stream has ended is sought, as while the engine restarts. */
const REATTACH_MS = 45_000;

/** A running container, through as many streams to its roomd as it takes. */
export class Container implements LinkOwner {
  readonly #gone = deferred<ContainerGone>();
  readonly gone = this.#gone.promise;
  ended: ContainerGone | undefined;
  readonly releases: string[] = [];
  /** What roomd last reported. */
  status: Replies['status'] | undefined;
  onCpuUsed: (seconds: number) => void = () => {};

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

  /** Takes the stream of a container that has just started, once its roomd answers. */
  async greet(stream: Duplex): Promise<void> {
    const link = new Link(stream, false, this);
    await link.status();
    this.#use(link);
  }

  /** Starts looking for the roomd of a container that ran before this gateway did. */
  adopt(): void {
    this.#adopted = true;
    this.#seeking = this.#seek();
  }

  /** The current link, once there is one. Throws `ContainerGone` where there never will be. */
  async link(): Promise<Link> {
    while (!this.ended && !this.#detached && (!this.#link || this.#link.isClosed)) {
      await (this.#link?.closed ?? Promise.race([this.#seeking, this.gone]));
    }
    if (this.#detached) throw ContainerGone.handedOver();
    if (this.ended || !this.#link) throw this.ended ?? ContainerGone.lost('was lost');
    return this.#link;
  }

  /** A link whose roomd has just been heard, so that a command is not sent to one that is gone or stuck. */
  async liveLink(): Promise<Link> {
    const current = this.#link;
    if (current && !current.isClosed && performance.now() - current.heardAt < FRESH_MS) return current;
    for (;;) {
      const link = await this.health.guard(this.link());
      if (await this.health.guard(link.status().catch(() => undefined))) return link;
    }
  }

  /** Makes a request that is no operation. It is given up if the signal aborts or the engine is found down. */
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
    if (this.status) this.onCpuUsed(Math.max(0, status.cpuSeconds - this.status.cpuSeconds));
    this.status = status;
  }

  /** From here on the container is not used. Whoever awaits `gone` removes it. */
  end(reason: ContainerGone): void {
    // Where the tenure has run out, asking detaches the container, which may be another replica's by now.
    this.tenure.holds();
    if (this.ended || this.#detached) return;
    this.ended = reason;
    this.#link?.close(reason);
    this.#gone.resolve(reason);
  }

  /** Leaves the container running for the next gateway. */
  detach(): void {
    this.#detached = true;
    this.#link?.close(new StreamEnded('the gateway has let the room go'));
  }

  #use(link: Link): void {
    this.#link = link;
    if (this.ended || this.#detached) link.close(ENDED);
    void link.closed.then((error) => {
      this.#link = undefined;
      if (this.ended || this.#detached) return;
      if (error instanceof StreamEnded) this.#seeking = this.#seek();
      else this.end(ContainerGone.lost(`was removed, since its supervisor gave ${error.message}`));
    });
  }

  async #seek(): Promise<void> {
    const deadline = performance.now() + REATTACH_MS;
    for (let attempt = 1; !this.ended && !this.#detached; attempt++) {
      // The engine ends a stream a moment before it knows that the container has stopped.
      await sleep(Math.min(100 * attempt, 1000));
      try {
        const fate = await this.engine.fate(this.facts.id);
        if (fate) return this.end(ContainerGone.of(fate, this.facts.memory));
        const { stream } = await this.engine.attach(this.facts.id);
        // A greeting would take roomd from whoever has it now.
        this.tenure.holds();
        if (this.#detached) return void stream.destroy();
        const link = new Link(stream, true, this);
        await settlesWithin(link.status(), Math.min(1000 * 2 ** attempt, 15_000));
        if (this.#adopted && this.status?.used === false) {
          // Its gateway may have died before it was fully set up, and nothing is lost with it.
          this.end(ContainerGone.lost('had never been used'));
        } else if (link.heardAt > 0 && !link.isClosed) return this.#use(link);
        link.close(ENDED);
      } catch {
        // The engine is away, or the container is on its way out.
      }
      if (performance.now() > deadline)
        this.end(ContainerGone.lost(`could not be reached for ${REATTACH_MS / 1000} s`));
    }
  }
}

const ENDED = new Error('the request is over');
