import { storeUnavailable } from '../calls/audit/audit-writer.ts';
import type { ListedContainer } from '../engines/engine.ts';
import { getErrorMessage, Refusal } from '../errors.ts';
import type { CallCounterFactory } from '../rooms/limits/call-counter.ts';
import { ROOM_STATES } from '../rooms/room.ts';
import type { OwnershipSnapshot, RoomOwnership } from '../rooms/room-ownership.ts';
import type { ReplicaRecord } from '../store/replica-stores/replica-store.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';
import type { SharedStores } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { runPeriodically, singleFlight } from '../util/async.ts';
import { RoomAssignments } from './room-assignments.ts';
import { RoomLoader, type RoomLoaderDeps } from './room-loader.ts';
import { ReplicaLease } from './replica-lease.ts';
import { SharedCallCounter } from './shared-call-counter.ts';
import { SharedQuotaTracker } from './shared-quota-tracker.ts';
import { findRoomsToTakeOver, buildOwnershipSnapshot } from './cluster-snapshot.ts';

const TICKS_PER_LEASE = 10;
/** A room without containers is released after this many lease periods without a request. */
const IDLE_LEASES_BEFORE_RELEASE = 3;
const MAX_CONCURRENT_TAKEOVERS = 8;

/**
 * One of several gateways that share a PostgreSQL store. Each room in use is owned by one replica, which manages its
 * containers and operations. When that replica stops or its lease expires, the others take its rooms over.
 */
export class Replica implements RoomOwnership {
  readonly lease: ReplicaLease;
  readonly quotaTracker: SharedQuotaTracker;
  readonly assignments: RoomAssignments;
  /** `peerLeft` is emitted for each replica that has stopped or whose lease has expired. */
  readonly events = new TypedEmitter<{ peerLeft: [id: string] }>();
  #liveReplicas: ReplicaRecord[] = [];
  #loader: RoomLoader | undefined;
  #unassignedRooms = 0;
  readonly #draining = new AbortController();
  readonly #stopped = new AbortController();

  constructor(
    private readonly stores: SharedStores,
    private readonly self: Omit<ReplicaRecord, 'id'> & { leaseMs: number },
    private readonly log: Log,
  ) {
    this.lease = new ReplicaLease(stores.replicas, self, self.leaseMs, () => {
      log.error(
        'the lease could not be renewed: rooms and their operations keep running without this replica',
      );
      this.#releaseAllRooms();
    });
    this.quotaTracker = new SharedQuotaTracker(stores.assignments, this.lease);
    this.assignments = new RoomAssignments(stores.assignments, this.lease, async (...room) =>
      this.#loader?.load(...room),
    );
  }

  readonly createCallCounter: CallCounterFactory = (tenant, queue) =>
    new SharedCallCounter(tenant, queue, this.stores.callCounts, this.lease);

  /** Returns the other live replicas, read from the store. */
  async listPeers(): Promise<ReplicaRecord[]> {
    return (await this.stores.replicas.pruneAndListLive()).filter(({ id }) => id !== this.lease.currentId());
  }

  /** True for the live replica with the lowest id. It does the maintenance that only one replica needs to do. */
  get isLeader(): boolean {
    return this.isValid && this.#liveReplicas[0]?.id === this.lease.currentId();
  }

  get isValid(): boolean {
    return this.lease.currentId() !== undefined;
  }

  releaseRoomsIfExpired(): void {
    this.lease.expireIfOverdue();
  }

  newResourceId(): string {
    return this.lease.newResourceId();
  }

  assertOwns(room: RoomKey): void {
    this.releaseRoomsIfExpired();
    if (this.assignments.isLocal(room)) return;
    const failure = this.assignments.getLastFailure(room);
    if (failure instanceof Refusal) throw failure;
    if (failure ?? !this.isValid) throw storeUnavailable(failure);
    const message = 'No gateway can serve the room just now, so the call was not run. Try again shortly.';
    throw new Refusal('replica_unavailable', message, { retryAfterSeconds: 5 });
  }

  /**
   * Returns whether this replica will serve a call that a peer forwarded. While draining, it starts no container for
   * a peer, because the command might not reach it before shutdown.
   */
  async acceptForwardedCall(room: RoomKey): Promise<boolean> {
    if (this.#draining.signal.aborted) {
      if (this.assignments.isLocal(room) && this.#loader?.tryUnload(room))
        await this.assignments.release(room);
      if (!this.assignments.isLocal(room)) return false;
    }
    return (await this.assignments.locateOrAcquire(room, true)) === 'here';
  }

  /** Lists the tenant's rooms on all replicas, with the states that were last written to the store. */
  async listRooms(tenant: string) {
    const rooms = await this.stores.assignments.listRooms(tenant).catch((cause: unknown) => {
      throw new Refusal('store_unavailable', 'The store does not answer. Try again shortly.', { cause });
    });
    return rooms.map((room) => ({ ...room, state: room.state ?? 'stopped' }));
  }

  /** Registers this replica in the store, and starts renewing its lease and taking over rooms. */
  async join(deps: RoomLoaderDeps, metrics: Metrics): Promise<void> {
    const loader = (this.#loader = new RoomLoader(deps, this.quotaTracker));
    metrics.onScrape(() => metrics.rooms.inc({ state: 'stopped' }, this.#unassignedRooms));
    await this.lease.renew();
    if ((await this.stores.replicas.pruneAndListLive()).some(({ keyId }) => keyId !== this.self.keyId))
      this.log.warn(
        'another replica accepts different tokens: give all replicas the same --signing-key or the same --issuer',
      );

    const intervalMs = this.lease.durationMs / TICKS_PER_LEASE;
    const logFailure = (error: unknown) => {
      if (this.isValid) this.log.warn({ cause: getErrorMessage(error) }, 'replica maintenance failed');
    };
    runPeriodically(intervalMs, this.#stopped.signal, this.#renew, logFailure);
    runPeriodically(intervalMs, this.#draining.signal, () => this.#maintainAssignments(loader), logFailure);
    // A hung SQL statement blocks the loops above, and the lease must expire on time even then.
    setInterval(() => this.releaseRoomsIfExpired(), intervalMs).unref();
  }

  async reconcile(containers: ListedContainer[]): Promise<OwnershipSnapshot> {
    const self = this.lease.currentId() ?? '';
    const liveReplicas = (await this.stores.replicas.pruneAndListLive()).map(({ id }) => id);
    const snapshot = { self, liveReplicas, rooms: await this.stores.assignments.listRooms() };
    this.#unassignedRooms =
      liveReplicas[0] === self ? snapshot.rooms.filter(({ state }) => !state).length : 0;
    if (self)
      await this.#takeOverRooms(
        findRoomsToTakeOver(snapshot, containers, (room) => this.#loader?.isExpired(room) ?? false),
      );
    return buildOwnershipSnapshot(
      snapshot,
      (room) => this.assignments.isLocal(room),
      () => this.lease.currentId() === self,
    );
  }

  /** Starts a graceful shutdown: from now on the replica acquires only the rooms that its own clients call. */
  beginDrain(): void {
    this.#draining.abort();
  }

  /**
   * Releases all rooms and unregisters. `flush` stores what their next owner needs. If the store is down, the lease
   * expires instead.
   */
  async leave(flush: () => Promise<void>): Promise<void> {
    this.assignments.close();
    this.#releaseAllRooms();
    await flush();
    this.#stopped.abort();
    await this.#renew().catch(() => {});
    await this.lease.leave().catch(() => {});
  }

  #releaseAllRooms(): void {
    this.assignments.forgetAll();
    this.#loader?.abandonAll();
  }

  readonly #renew = singleFlight(async (): Promise<void> => {
    if (this.#stopped.signal.aborted) return;
    const hadLease = this.isValid;
    await this.lease.renew();
    if (!hadLease) this.log.info('the store answers again, and the replica has a new lease');
    const before = this.#liveReplicas;
    this.#liveReplicas = await this.stores.replicas.pruneAndListLive();
    for (const { id } of before.filter((each) => !this.#liveReplicas.some((other) => other.id === each.id))) {
      this.assignments.forgetOwner(id);
      this.events.emit('peerLeft', id);
    }
  });

  async #maintainAssignments(loader: RoomLoader): Promise<void> {
    const self = this.lease.currentId();
    if (!self) return;
    await this.quotaTracker.retryFailedReleases();
    for (const state of ROOM_STATES) {
      const changed = this.assignments
        .listLocal()
        .filter((assignment) => assignment.state !== state && loader.getState(assignment) === state);
      if (changed.length > 0) await this.stores.assignments.updateState(changed, state, self);
      for (const assignment of changed) assignment.state = state;
    }
    for (const assignment of this.assignments.listLocal()) {
      const isIdle =
        performance.now() - assignment.lastRequestAt > IDLE_LEASES_BEFORE_RELEASE * this.lease.durationMs;
      if (isIdle && this.assignments.isLocal(assignment) && loader.tryUnload(assignment))
        await this.assignments.release(assignment);
    }
    await this.#takeOverRooms(await this.stores.assignments.listUnowned(500));
  }

  async #takeOverRooms(rooms: RoomKey[]): Promise<void> {
    const remaining = this.#loader?.canLoad ? rooms.filter((room) => !this.assignments.isLocal(room)) : [];
    const logFailure = (error: unknown) =>
      this.log.warn({ cause: getErrorMessage(error) }, 'cannot take a room over');
    const takeOverNext = async () => {
      for (
        let room = remaining.pop();
        room && !this.#draining.signal.aborted && this.isValid;
        room = remaining.pop()
      )
        await this.assignments.locateOrAcquire(room, true).catch(logFailure);
    };
    await Promise.all(Array.from({ length: MAX_CONCURRENT_TAKEOVERS }, takeOverNext));
  }
}
