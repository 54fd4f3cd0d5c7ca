import { storeUnavailable } from '../calls/recorder.ts';
import type { ListedContainer } from '../engines/engine.ts';
import { messageOf, Refusal } from '../errors.ts';
import type { CounterFactory } from '../rooms/call-counter.ts';
import { ROOM_STATES } from '../rooms/room.ts';
import type { Survey, Tenure } from '../rooms/tenure.ts';
import type { ReplicaRecord } from '../store/replica-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { SharedRecords } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { repeat, shared } from '../waiting.ts';
import { Claims } from './claims.ts';
import { Holdings, type HoldingsParts } from './holdings.ts';
import { Lease } from './lease.ts';
import { SharedCounter } from './shared-counter.ts';
import { SharedLedger } from './shared-ledger.ts';
import { roomsToClaim, surveyOf } from './survey.ts';

const TICKS_A_LEASE = 10;
/** A room without containers is released after this many lease periods without a request. */
const REST_LEASES = 3;
const CLAIMS_AT_ONCE = 8;

/**
 * One of several gateways that share a PostgreSQL store. Each room in use is owned by one replica, which manages its
 * containers and operations. When that replica stops or its lease expires, the others take its rooms over.
 */
export class Replica implements Tenure {
  readonly lease: Lease;
  readonly ledger: SharedLedger;
  readonly claims: Claims;
  /** `peerLeft` is emitted for each replica that has stopped or whose lease has expired. */
  readonly events = new TypedEmitter<{ peerLeft: [id: string] }>();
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
    this.lease = new Lease(records.replicas, self, self.leaseMs, () => {
      log.error(
        'the lease could not be renewed: rooms and their operations keep running without this replica',
      );
      this.#letGo();
    });
    this.ledger = new SharedLedger(records.claims, this.lease);
    this.claims = new Claims(records.claims, this.lease, async (...room) => this.#holdings?.load(...room));
  }

  readonly counterFor: CounterFactory = (tenant, queue) =>
    new SharedCounter(tenant, queue, this.records.calls, this.lease);

  /** Returns the other live replicas, read from the store. */
  async peers(): Promise<ReplicaRecord[]> {
    return (await this.records.replicas.living()).filter(({ id }) => id !== this.lease.current());
  }

  /** True for the live replica with the lowest id. It does the maintenance that only one replica needs to do. */
  get isFirst(): boolean {
    return this.isValid && this.#living[0]?.id === this.lease.current();
  }

  get isValid(): boolean {
    return this.lease.current() !== undefined;
  }

  releaseRoomsIfExpired(): void {
    this.lease.expireIfOverdue();
  }

  newId(): string {
    return this.lease.newId();
  }

  assertServes(room: RoomKey): void {
    this.releaseRoomsIfExpired();
    if (this.claims.holds(room)) return;
    const failure = this.claims.failureOf(room);
    if (failure instanceof Refusal) throw failure;
    if (failure ?? !this.isValid) throw storeUnavailable(failure);
    const message = 'No gateway can serve the room just now, so the call was not run. Try again shortly.';
    throw new Refusal('replica_unavailable', message, { retryAfterSeconds: 5 });
  }

  /**
   * Returns whether this replica will serve a call that a peer forwarded. While draining, it starts no container for
   * a peer, because the command might not reach it before shutdown.
   */
  async servesForPeer(room: RoomKey): Promise<boolean> {
    if (this.#retiring.signal.aborted) {
      if (this.claims.holds(room) && this.#holdings?.unload(room)) await this.claims.release(room);
      if (!this.claims.holds(room)) return false;
    }
    return (await this.claims.place(room, true)) === 'here';
  }

  /** Lists the tenant's rooms on all replicas, with the states that were last written to the store. */
  async roomsOf(tenant: string) {
    const rooms = await this.records.claims.rooms(tenant).catch((cause: unknown) => {
      throw new Refusal('store_unavailable', 'The store does not answer. Try again shortly.', { cause });
    });
    return rooms.map((room) => ({ ...room, state: room.state ?? 'stopped' }));
  }

  /** Registers this replica in the store, and starts renewing its lease and taking over rooms. */
  async join(parts: HoldingsParts, metrics: Metrics): Promise<void> {
    const holdings = (this.#holdings = new Holdings(parts, this.ledger));
    metrics.onScrape(() => metrics.rooms.inc({ state: 'stopped' }, this.#unclaimedRooms));
    await this.lease.renew();
    if ((await this.records.replicas.living()).some(({ keyId }) => keyId !== this.self.keyId))
      this.log.warn(
        'another replica accepts different tokens: give all replicas the same --signing-key or the same --issuer',
      );

    const every = this.lease.ms / TICKS_A_LEASE;
    const complain = (error: unknown) => {
      if (this.isValid) this.log.warn({ cause: messageOf(error) }, 'replica maintenance failed');
    };
    repeat(every, this.#stopped.signal, this.#renew, complain);
    repeat(every, this.#retiring.signal, () => this.#tend(holdings), complain);
    // A hung SQL statement blocks the loops above, and the lease must expire on time even then.
    setInterval(() => this.releaseRoomsIfExpired(), every).unref();
  }

  async reconcile(containers: ListedContainer[]): Promise<Survey> {
    const self = this.lease.current() ?? '';
    const living = (await this.records.replicas.living()).map(({ id }) => id);
    const census = { self, living, rooms: await this.records.claims.rooms() };
    this.#unclaimedRooms = living[0] === self ? census.rooms.filter(({ state }) => !state).length : 0;
    if (self)
      await this.#claimAll(
        roomsToClaim(census, containers, (room) => this.#holdings?.isExpired(room) ?? false),
      );
    return surveyOf(
      census,
      (room) => this.claims.holds(room),
      () => this.lease.current() === self,
    );
  }

  /** Starts a graceful shutdown: from now on the replica acquires only the rooms that its own clients call. */
  retire(): void {
    this.#retiring.abort();
  }

  /**
   * Releases all rooms and unregisters. `flush` stores what their next owner needs. If the store is down, the lease
   * expires instead.
   */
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
    const had = this.isValid;
    await this.lease.renew();
    if (!had) this.log.info('the store answers again, and the replica has a new lease');
    const before = this.#living;
    this.#living = await this.records.replicas.living();
    for (const { id } of before.filter((each) => !this.#living.some((other) => other.id === each.id))) {
      this.claims.forgetHolder(id);
      this.events.emit('peerLeft', id);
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
      for (let room = left.pop(); room && !this.#retiring.signal.aborted && this.isValid; room = left.pop())
        await this.claims.place(room, true).catch(complain);
    };
    await Promise.all(Array.from({ length: CLAIMS_AT_ONCE }, claimNext));
  }
}
