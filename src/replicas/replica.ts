import { storeUnavailable } from '../calls/recorder.ts';
import type { ListedContainer } from '../engines/engine.ts';
import { messageOf, Refusal } from '../errors.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { CounterFactory } from '../rooms/call-counter.ts';
import type { Survey } from '../rooms/reconciler.ts';
import { ROOM_STATES } from '../rooms/room.ts';
import type { Tenure } from '../rooms/tenure.ts';
import type { ReplicaRecord } from '../store/replica-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { SharedRecords } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { repeat, shared } from '../waiting.ts';
import { Claims } from './claims.ts';
import { Holdings, type HoldingsParts } from './holdings.ts';
import { Lease } from './lease.ts';
import { SharedCounter } from './shared-counter.ts';
import { SharedLedger } from './shared-ledger.ts';
import { roomsToClaim, surveyOf } from './survey.ts';

const TICKS_A_LEASE = 10;
/** A room without containers is released after this many leases without a request. */
const REST_LEASES = 3;
const CLAIMS_AT_ONCE = 8;

/**
 * One of several gateways on a store. Each room in use is held by one replica, which has its containers
 * and operations. When that one stops or its lease runs out, the others take its rooms over.
 */
export class Replica implements Tenure {
  readonly lease: Lease;
  readonly ledger: SharedLedger;
  readonly claims: Claims;
  /** Called for each replica that has left, or whose lease has run out. */
  onGone: (id: string) => void = () => {};
  #living: ReplicaRecord[] = [];
  #holdings: Holdings | undefined;
  #unclaimedRooms = 0;
  readonly #retiring = new AbortController();
  readonly #stopped = new AbortController();

  constructor(
    private readonly records: SharedRecords,
    private readonly self: Omit<ReplicaRecord, 'id'> & { leaseMs: number },
    private readonly log: Log,
  ) {
    this.lease = new Lease(records.replicas, self, self.leaseMs);
    this.ledger = new SharedLedger(records.claims, this.lease);
    this.claims = new Claims(records.claims, this.lease, async (...room) => this.#holdings?.load(...room));
  }

  readonly counterFor: CounterFactory = (tenant, queue) =>
    new SharedCounter(tenant, queue, this.records.calls, this.lease);

  /** The others, as the store has them now. */
  async peers(): Promise<ReplicaRecord[]> {
    return (await this.records.replicas.living()).filter(({ id }) => id !== this.lease.current());
  }

  /** The first replica does the upkeep that one is enough for. */
  get isFirst(): boolean {
    return this.holds() && this.#living[0]?.id === this.lease.current();
  }

  holds(): boolean {
    return this.lease.current() !== undefined;
  }

  newId(): string {
    return this.lease.newId();
  }

  assertServes(room: RoomKey): void {
    if (this.claims.holds(room)) return;
    const failure = this.claims.failureOf(room);
    if (failure instanceof Refusal) throw failure;
    if (failure ?? !this.holds()) throw storeUnavailable(failure);
    const message = 'No gateway can serve the room just now, so the call was not run. Try again shortly.';
    throw new Refusal('replica_unavailable', message, { retryAfterSeconds: 5 });
  }

  /** One that is about to stop starts no container for another: the command might not reach it in time. */
  async servesForPeer(room: RoomKey): Promise<boolean> {
    if (this.#retiring.signal.aborted) {
      if (this.claims.holds(room) && this.#holdings?.unload(room)) await this.claims.release(room);
      if (!this.claims.holds(room)) return false;
    }
    return (await this.claims.place(room, true)) === 'here';
  }

  /** The tenant's rooms on every replica, as the store had them a moment ago. */
  async roomsOf(tenant: string) {
    const rooms = await this.records.claims.rooms(tenant).catch((cause: unknown) => {
      throw new Refusal('store_unavailable', 'The store does not answer. Try again shortly.', { cause });
    });
    return rooms.map((room) => ({ ...room, state: room.state ?? 'stopped' }));
  }

  async join(parts: HoldingsParts, metrics: Metrics): Promise<void> {
    const holdings = (this.#holdings = new Holdings(parts, this.ledger));
    this.lease.onLapse = () => {
      this.log.error(
        'the lease could not be renewed: rooms and their operations run on without this replica',
      );
      this.#letGo();
    };
    parts.running.reconciler.survey = (containers) => this.#survey(containers, parts.policies);
    metrics.onScrape(() => metrics.rooms.inc({ state: 'stopped' }, this.#unclaimedRooms));
    await this.lease.renew();
    if ((await this.records.replicas.living()).some(({ keyId }) => keyId !== this.self.keyId))
      this.log.warn(
        'another replica takes other tokens: give all the same --signing-key, or the same --issuer',
      );

    const every = this.lease.ms / TICKS_A_LEASE;
    const complain = (error: unknown) => {
      if (this.holds()) this.log.warn({ cause: messageOf(error) }, 'upkeep of the replica failed');
    };
    repeat(every, this.#stopped.signal, this.#renew, complain);
    repeat(every, this.#retiring.signal, () => this.#tend(holdings), complain);
    // A statement that hangs holds the loops up, and must not hold up the lapse.
    setInterval(() => this.holds(), every).unref();
  }

  /** From here on the replica claims only rooms that its own clients call for. */
  retire(): void {
    this.#retiring.abort();
  }

  /** `flush` stores what the next holder should find. Where the store is away, the lease runs out instead. */
  async leave(flush: () => Promise<void>): Promise<void> {
    this.claims.close();
    this.#letGo();
    await flush();
    this.#stopped.abort();
    await this.#renew().catch(() => {});
    await this.lease.leave().catch(() => {});
  }

  #letGo(): void {
    this.claims.forgetAll();
    this.#holdings?.abandonAll();
  }

  readonly #renew = shared(async (): Promise<void> => {
    if (this.#stopped.signal.aborted) return;
    const had = this.holds();
    await this.lease.renew();
    if (!had) this.log.info('the store answers again, and the replica has a new lease');
    const before = this.#living;
    this.#living = await this.records.replicas.living();
    for (const { id } of before.filter((each) => !this.#living.some((other) => other.id === each.id))) {
      this.claims.forgetHolder(id);
      this.onGone(id);
    }
  });

  async #tend(holdings: Holdings): Promise<void> {
    const self = this.lease.current();
    if (!self) return;
    await this.ledger.settle();
    for (const state of ROOM_STATES) {
      const changed = this.claims
        .all()
        .filter((claim) => claim.state !== state && holdings.stateOf(claim) === state);
      if (changed.length > 0) await this.records.claims.noteState(changed, state, self);
      for (const claim of changed) claim.state = state;
    }
    for (const claim of this.claims.all()) {
      const rested = performance.now() - claim.askedAt > REST_LEASES * this.lease.ms;
      if (rested && this.claims.holds(claim) && holdings.unload(claim)) await this.claims.release(claim);
    }
    await this.#claimAll(await this.records.claims.withoutHolder(500));
  }

  async #claimAll(rooms: RoomKey[]): Promise<void> {
    const left = this.#holdings?.canLoad ? rooms.filter((room) => !this.claims.holds(room)) : [];
    const complain = (error: unknown) =>
      this.log.warn({ cause: messageOf(error) }, 'cannot take a room over');
    const claimNext = async () => {
      for (let room; !this.#retiring.signal.aborted && this.holds() && (room = left.pop());)
        await this.claims.place(room, true).catch(complain);
    };
    await Promise.all(Array.from({ length: CLAIMS_AT_ONCE }, claimNext));
  }

  async #survey(containers: ListedContainer[], policies: PolicySource): Promise<Survey> {
    const self = this.lease.current() ?? '';
    const living = (await this.records.replicas.living()).map(({ id }) => id);
    const census = { self, living, rooms: await this.records.claims.rooms() };
    this.#unclaimedRooms = living[0] === self ? census.rooms.filter(({ state }) => !state).length : 0;
    if (self)
      await this.#claimAll(
        roomsToClaim(census, containers, (room) => Date.now() - policies.current.of(room).rooms.retainMs),
      );
    return surveyOf(
      census,
      (room) => this.claims.holds(room),
      () => this.lease.current() === self,
    );
  }
}
