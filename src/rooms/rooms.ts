import type { OnProgress } from '../engines/engine.ts';
import { Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/fingerprint.ts';
import type { RoomKey, RoomRecords } from '../store/room-records.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { unlessAborted } from '../waiting.ts';
import { RoomActivity } from './activity.ts';
import { ContainerGone } from './container-gone.ts';
import type { Container } from './container.ts';
import type { EngineHealth } from './engine-health.ts';
import type { Host } from './host.ts';
import type { Link } from './link.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Provisioner } from './provisioner.ts';
import { type Berth, Room, type RoomIndex } from './room.ts';
import { unrecorded } from './tenant-quota.ts';

/** The right to use one of a room's containers. The container is not removed as idle until `release` is called. */
export interface Visit {
  container: Container;
  link: Link;
  leave: () => void;
}

export interface RoomsParts {
  index: RoomIndex;
  provisioner: Provisioner;
  host: Host;
  health: EngineHealth;
  loose: LooseWorkspaces;
  records: RoomRecords;
  onOwnFolder: boolean;
}

/** The entry point to rooms: it leases their containers to calls, and closes and deletes rooms. */
export class Rooms {
  readonly index: RoomIndex;
  readonly activity: RoomActivity;
  readonly onOwnFolder: boolean;
  /** `closing` is emitted when a room is about to be closed, whether or not it has a container. */
  readonly events = new TypedEmitter<{ closing: [room: RoomKey] }>();

  constructor(private readonly parts: RoomsParts) {
    this.index = parts.index;
    this.activity = new RoomActivity(parts.index);
    this.onOwnFolder = parts.onOwnFolder;
    // The warm pool is constructed first and so is asked first: its containers are evicted before any room's.
    parts.host.events.on('capacityNeeded', () => this.#evict(parts.host.shortage));
  }

  /**
   * Returns a lease on the room's container for this sandbox, and creates the room and the container if necessary.
   * Throws a `Refusal` if a limit or a failure prevents that.
   */
  async enter(key: RoomKey, sandbox: Sandbox, signal: AbortSignal, onProgress: OnProgress): Promise<Visit> {
    for (let attempt = 1; ; attempt++) {
      for (let closing = this.#pendingClose(key); closing; closing = this.#pendingClose(key))
        await unlessAborted(closing, signal);
      this.parts.host.tenure.assertServes(key);
      this.parts.host.streams.assertUp();
      const room = this.index.find(key) ?? this.index.add(new Room(key));
      const leave = this.hold(room);
      try {
        if (room.mayBeDeleted) await this.#settleDeletion(room);
        const berth = this.#berthFor(room, sandbox);
        const container = berth.container ?? (await this.#awaitStart(berth, signal, onProgress));
        return { container, link: await container.liveLink(), leave };
      } catch (error) {
        leave();
        // Nothing was sent to the lost container, so it is safe to retry once with a new one.
        if (!(error instanceof ContainerGone) || error.status === 'cancelled' || attempt === 2) throw error;
      }
    }
  }

  /** Keeps a room from going idle until the returned function is called. */
  hold(room: Room): () => void {
    room.users++;
    room.noteActivity();
    return () => {
      room.users--;
      room.noteActivity();
      this.index.dropIfEmpty(room);
      this.parts.host.makeRoom();
    };
  }

  /**
   * Removes a room's containers, which ends their operations. Calls that arrive meanwhile wait, and then get new
   * containers.
   */
  async close(key: RoomKey, deleteWorkspace: boolean, why: string): Promise<void> {
    for (let closing = this.#pendingClose(key); closing; closing = this.#pendingClose(key)) await closing;
    this.parts.host.tenure.assertServes(key);
    this.events.emit('closing', key);
    const known = this.index.find(key);
    if (known) this.parts.health.assertUp();
    else if (!deleteWorkspace) return;
    // A room that never had a workspace can still have channel messages and presets to delete.
    const room = known ?? this.index.add(new Room(key));
    const closed = this.#close(room, deleteWorkspace, new ContainerGone('cancelled', why));
    const reopen = () => {
      room.closing = undefined;
      this.index.dropIfEmpty(room);
    };
    room.closing = closed.then(reopen, reopen);
    await this.parts.health.guard(closed);
    await room.closing;
  }

  /** Drops every room from memory and leaves its containers running. Starts that are in progress are aborted. */
  abandon(): void {
    this.parts.host.detachAll();
    for (const room of this.index.all()) {
      for (const { abort } of room.berths.values()) abort.abort(ContainerGone.handedOver());
      this.index.drop(room);
    }
  }

  /** Removes up to `count` containers of idle rooms, beginning with the room that has been idle longest. */
  #evict(count: number): void {
    if (count <= 0) return;
    const idleRooms = this.index.all().filter((room) => room.atRest);
    idleRooms.sort((a, b) => a.lastActiveAt - b.lastActiveAt);
    for (const container of idleRooms.flatMap((room) => room.containers).slice(0, count))
      container.end(new ContainerGone('cancelled', 'The idle container was evicted for another room.'));
  }

  #pendingClose(key: RoomKey): Promise<void> | undefined {
    return this.index.find(key)?.closing;
  }

  #berthFor(room: Room, sandbox: Sandbox): Berth {
    const present = room.berths.get(profileOf(sandbox));
    if (present && !present.container?.ended) return present;
    this.parts.health.assertUp();
    return this.parts.provisioner.open(room, sandbox);
  }

  /** Asks the store whether a failed deletion took effect. If it did, work in the old workspace would be lost. */
  async #settleDeletion(room: Room): Promise<void> {
    const record = await this.parts.records.find(room).catch(unrecorded);
    this.parts.host.tenure.assertServes(room);
    if (room.mayBeDeleted && !record) room.workspace = undefined;
    room.mayBeDeleted = false;
  }

  async #awaitStart(berth: Berth, signal: AbortSignal, onProgress: OnProgress): Promise<Container> {
    if (berth.progress) onProgress(berth.progress);
    berth.listeners.add(onProgress);
    try {
      return await unlessAborted(this.parts.health.guard(berth.started), signal);
    } finally {
      berth.listeners.delete(onProgress);
    }
  }

  async #close(room: Room, deleteWorkspace: boolean, reason: ContainerGone): Promise<void> {
    const { host, records, loose } = this.parts;
    const removals = [...room.berths.values()].map(async (berth) => {
      berth.abort.abort(reason);
      berth.container?.end(reason);
      const container = await berth.started.catch(() => undefined);
      if (container) await host.removed(container);
    });
    await Promise.all(removals);

    const { tenant, name, workspace } = room;
    if (!deleteWorkspace) return;
    host.tenure.assertServes(room);
    await records.remove({ tenant, name, workspace }).catch((cause: unknown) => {
      room.mayBeDeleted = true;
      throw new Refusal('store_unavailable', 'The deletion cannot be recorded just now. Try again shortly.', {
        cause,
      });
    });
    room.workspace = undefined;
    room.hasUnreportedLoss = false;
    if (workspace) await loose.discard(workspace);
  }
}
