import type { ProgressCallback } from '../engines/engine.ts';
import { Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { sandboxFingerprint } from '../policy/sandboxes/fingerprint.ts';
import type { RoomKey, RoomStore } from '../store/table-stores/room-store.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { unlessAborted } from '../util/async.ts';
import { RoomActivity } from './room-activity.ts';
import { ContainerGoneError } from './containers/container-gone-error.ts';
import type { Container } from './containers/container.ts';
import type { EngineHealth } from './containers/engine-health.ts';
import type { ContainerScheduler } from './containers/container-scheduler.ts';
import type { RoomdConnection } from './containers/roomd-connection.ts';
import type { OrphanedWorkspaces } from './maintenance/orphaned-workspaces.ts';
import type { ContainerProvisioner } from './container-provisioner.ts';
import type { RoomOwnership } from './room-ownership.ts';
import { type ContainerEntry, Room, type RoomIndex } from './room.ts';
import { throwStoreUnavailable } from './limits/tenant-quota.ts';

/** One of a room's containers, in use by a call. It is not removed as idle until `release` is called. */
export interface AcquiredContainer {
  container: Container;
  connection: RoomdConnection;
  release: () => void;
}

export interface RoomRegistryDeps {
  index: RoomIndex;
  provisioner: ContainerProvisioner;
  scheduler: ContainerScheduler;
  ownership: RoomOwnership;
  health: EngineHealth;
  orphans: OrphanedWorkspaces;
  roomStore: RoomStore;
  usesBindMount: boolean;
}

/** The entry point to rooms: it provides their containers to calls, and closes and deletes rooms. */
export class RoomRegistry {
  readonly index: RoomIndex;
  readonly activity: RoomActivity;
  readonly usesBindMount: boolean;
  /** `closing` is emitted when a room is about to be closed, whether or not it has a container. */
  readonly events = new TypedEmitter<{ closing: [room: RoomKey] }>();

  constructor(private readonly deps: RoomRegistryDeps) {
    this.index = deps.index;
    this.activity = new RoomActivity(deps.index);
    this.usesBindMount = deps.usesBindMount;
    // The warm pool is constructed first and so is asked first: its containers are evicted before any room's.
    deps.scheduler.events.on('capacityNeeded', () => this.#evict(deps.scheduler.shortage));
  }

  /**
   * Returns the room's container for this sandbox, and creates the room and the container if necessary. Throws a
   * `Refusal` if a limit or a failure prevents that.
   */
  async acquire(
    key: RoomKey,
    sandbox: Sandbox,
    signal: AbortSignal,
    onProgress: ProgressCallback,
  ): Promise<AcquiredContainer> {
    for (let attempt = 1; ; attempt++) {
      for (let closing = this.#pendingClose(key); closing; closing = this.#pendingClose(key))
        await unlessAborted(closing, signal);
      this.deps.ownership.assertOwns(key);
      this.deps.scheduler.streamHealth.assertUp();
      const room = this.index.find(key) ?? this.index.add(new Room(key));
      const release = this.keepActive(room);
      try {
        if (room.mayBeDeleted) await this.#resolveUncertainDeletion(room);
        const entry = this.#getOrStartContainer(room, sandbox);
        const container = entry.container ?? (await this.#awaitStart(entry, signal, onProgress));
        return { container, connection: await container.getLiveConnection(), release };
      } catch (error) {
        release();
        // Nothing was sent to the lost container, so it is safe to retry once with a new one.
        if (!(error instanceof ContainerGoneError) || error.status === 'cancelled' || attempt === 2)
          throw error;
      }
    }
  }

  /** Keeps a room from going idle until the returned function is called. */
  keepActive(room: Room): () => void {
    room.activeUsers++;
    room.markActive();
    return () => {
      room.activeUsers--;
      room.markActive();
      this.index.dropIfEmpty(room);
      this.deps.scheduler.requestEvictionIfQueued();
    };
  }

  /**
   * Removes a room's containers, which ends their operations. Calls that arrive meanwhile wait, and then get new
   * containers.
   */
  async close(key: RoomKey, deleteWorkspace: boolean, reason: string): Promise<void> {
    for (let closing = this.#pendingClose(key); closing; closing = this.#pendingClose(key)) await closing;
    this.deps.ownership.assertOwns(key);
    this.events.emit('closing', key);
    const existing = this.index.find(key);
    if (existing) this.deps.health.assertUp();
    else if (!deleteWorkspace) return;
    // A room that never had a workspace can still have channel messages and presets to delete.
    const room = existing ?? this.index.add(new Room(key));
    const closed = this.#close(room, deleteWorkspace, new ContainerGoneError('cancelled', reason));
    const reopen = () => {
      room.closing = undefined;
      this.index.dropIfEmpty(room);
    };
    room.closing = closed.then(reopen, reopen);
    await this.deps.health.rejectIfDown(closed);
    await room.closing;
  }

  /** Drops every room from memory and leaves its containers running. Starts that are in progress are aborted. */
  abandon(): void {
    this.deps.scheduler.detachAll();
    for (const room of this.index.all()) {
      for (const { abortStart } of room.containerEntries.values())
        abortStart.abort(ContainerGoneError.handedOver());
      this.index.drop(room);
    }
  }

  /** Removes up to `count` containers of idle rooms, beginning with the room that has been idle longest. */
  #evict(count: number): void {
    if (count <= 0) return;
    const idleRooms = this.index.all().filter((room) => room.isIdle);
    idleRooms.sort((a, b) => a.lastActiveAt - b.lastActiveAt);
    for (const container of idleRooms.flatMap((room) => room.containers).slice(0, count))
      container.end(new ContainerGoneError('cancelled', 'The idle container was evicted for another room.'));
  }

  #pendingClose(key: RoomKey): Promise<void> | undefined {
    return this.index.find(key)?.closing;
  }

  #getOrStartContainer(room: Room, sandbox: Sandbox): ContainerEntry {
    const existing = room.containerEntries.get(sandboxFingerprint(sandbox));
    if (existing && !existing.container?.endReason) return existing;
    this.deps.health.assertUp();
    return this.deps.provisioner.startContainer(room, sandbox);
  }

  /** Asks the store whether a failed deletion took effect. If it did, work in the old workspace would be lost. */
  async #resolveUncertainDeletion(room: Room): Promise<void> {
    const record = await this.deps.roomStore.find(room).catch(throwStoreUnavailable);
    this.deps.ownership.assertOwns(room);
    if (room.mayBeDeleted && !record) room.workspace = undefined;
    room.mayBeDeleted = false;
  }

  async #awaitStart(
    entry: ContainerEntry,
    signal: AbortSignal,
    onProgress: ProgressCallback,
  ): Promise<Container> {
    if (entry.progress) onProgress(entry.progress);
    entry.progressListeners.add(onProgress);
    try {
      return await unlessAborted(this.deps.health.rejectIfDown(entry.started), signal);
    } finally {
      entry.progressListeners.delete(onProgress);
    }
  }

  async #close(room: Room, deleteWorkspace: boolean, reason: ContainerGoneError): Promise<void> {
    const { scheduler, roomStore, orphans } = this.deps;
    const removals = [...room.containerEntries.values()].map(async (entry) => {
      entry.abortStart.abort(reason);
      entry.container?.end(reason);
      const container = await entry.started.catch(() => undefined);
      if (container) await scheduler.waitForRemoval(container);
    });
    await Promise.all(removals);

    const { tenant, name, workspace } = room;
    if (!deleteWorkspace) return;
    this.deps.ownership.assertOwns(room);
    await roomStore.remove({ tenant, name, workspace }).catch((cause: unknown) => {
      room.mayBeDeleted = true;
      throw new Refusal('store_unavailable', 'The deletion cannot be recorded just now. Try again shortly.', {
        cause,
      });
    });
    room.workspace = undefined;
    room.hasUnreportedLoss = false;
    if (workspace) await orphans.discard(workspace);
  }
}
