import type { OnProgress } from '../engines/engine.ts';
import { Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/sandbox.ts';
import type { RoomKey, RoomRecords } from '../store/room-records.ts';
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

/** A room's container, which is not removed for idleness until `leave` is called. */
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

/** How calls get into rooms, and how rooms are stopped and deleted. */
export class Rooms {
  readonly index: RoomIndex;
  readonly activity: RoomActivity;
  readonly onOwnFolder: boolean;
  /** Called when a room is closed, whether or not it had a container. */
  onClose: (room: RoomKey) => void = () => {};

  constructor(private readonly parts: RoomsParts) {
    this.index = parts.index;
    this.activity = new RoomActivity(parts.index);
    this.onOwnFolder = parts.onOwnFolder;
  }

  /** Makes the room and its container where they do not exist. */
  async enter(key: RoomKey, sandbox: Sandbox, signal: AbortSignal, onProgress: OnProgress): Promise<Visit> {
    for (let attempt = 1; ; attempt++) {
      for (let closing; (closing = this.index.find(key)?.closing);) await unlessAborted(closing, signal);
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
        // Nothing has been sent to a container that turned out to be lost, so a new one can take the call.
        if (!(error instanceof ContainerGone) || error.status === 'cancelled' || attempt === 2) throw error;
      }
    }
  }

  /** Keeps a room from being idle until the returned function is called. */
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

  /** Removes a room's containers, and ends what runs in them. Calls that arrive meanwhile wait, and start afresh. */
  async close(key: RoomKey, deleteWorkspace: boolean, why: string): Promise<void> {
    for (let closing; (closing = this.index.find(key)?.closing);) await closing;
    this.parts.host.tenure.assertServes(key);
    this.onClose(key);
    const known = this.index.find(key);
    if (known) this.parts.health.assertUp();
    else if (!deleteWorkspace) return;
    // A room that never had a workspace can still have a channel and presets.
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

  /** Forgets every room, and leaves its containers running. Those that are still starting are given up. */
  abandon(): void {
    this.parts.host.detachAll();
    for (const room of this.index.all()) {
      for (const { abort } of room.berths.values()) abort.abort(ContainerGone.handedOver());
      this.index.drop(room);
    }
  }

  /** Ends the containers of the room that has rested longest, and says whether there was one. */
  giveWay(): boolean {
    const resting = this.index.all().filter((room) => room.atRest && room.containers.length > 0);
    const [oldest] = resting.sort((a, b) => a.lastActiveAt - b.lastActiveAt);
    oldest?.containers[0]?.end(
      new ContainerGone('cancelled', 'The idle container gave way to another room.'),
    );
    return oldest !== undefined;
  }

  #berthFor(room: Room, sandbox: Sandbox): Berth {
    const present = room.berths.get(profileOf(sandbox));
    if (present && !present.container?.ended) return present;
    this.parts.health.assertUp();
    return this.parts.provisioner.open(room, sandbox);
  }

  /** Work in a workspace that the store has marked for deletion would be lost. */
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
