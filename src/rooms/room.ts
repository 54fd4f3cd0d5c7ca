import type { ProgressCallback } from '../engines/engine.ts';
import type { RoomKey, RoomRecord } from '../store/table-stores/room-store.ts';
import type { Container } from './containers/container.ts';

export const ROOM_STATES = ['starting', 'busy', 'idle', 'stopped'] as const;
export type RoomState = (typeof ROOM_STATES)[number];

/** What a list of rooms shows about each one. */
export interface RoomSummary extends Pick<RoomRecord, 'name' | 'createdAt' | 'lastUsedAt'> {
  state: string;
}

/**
 * Holds one of a room's containers, from the moment that a call first needs it. `container` is unset while it starts.
 */
export interface ContainerEntry {
  started: Promise<Container>;
  container?: Container;
  abortStart: AbortController;
  /** The latest progress message of the start, for a call that begins waiting later. */
  progress?: string;
  progressListeners: Set<ProgressCallback>;
}

/** The in-memory state of one room: its workspace, its containers, and when it was last used. */
export class Room implements RoomKey {
  readonly tenant: string;
  readonly name: string;
  /** The workspace's id. It is unset until the room's first container is about to start. */
  workspace: string | undefined;
  /** Resolves when the room has been stored with that workspace. */
  persisted: Promise<void> = Promise.resolve();
  readonly createdAt: number;
  /** When the room last received any call. The retention period counts from here. */
  lastUsedAt: number;
  persistedLastUsedAt: number;
  /** When a call last used the room's containers. The idle period counts from here. */
  lastActiveAt: number;

  /** One entry for each sandbox in use, keyed by the sandbox's fingerprint. */
  readonly containerEntries = new Map<string, ContainerEntry>();
  /** The number of calls and operations that are using the room's containers. */
  activeUsers = 0;
  /** Is set while the room is being closed, and resolves when that ends. */
  closing: Promise<void> | undefined;
  /** The store returned an error for the room's deletion, but may have carried it out anyway. */
  mayBeDeleted = false;
  /** The workspace was missing from the engine and was replaced by an empty one, and no agent has been told yet. */
  hasUnreportedLoss = false;
  /** The error message of the latest container start, if it failed. */
  lastStartError: string | undefined;

  constructor({
    tenant,
    name,
    workspace,
    createdAt = Date.now(),
    lastUsedAt = createdAt,
  }: RoomKey & Partial<RoomRecord>) {
    this.tenant = tenant;
    this.name = name;
    this.workspace = workspace;
    this.createdAt = createdAt;
    this.lastUsedAt = this.persistedLastUsedAt = this.lastActiveAt = lastUsedAt;
  }

  markActive(): void {
    this.lastUsedAt = this.lastActiveAt = Date.now();
  }

  get containers(): Container[] {
    return [...this.containerEntries.values()].flatMap(({ container }) =>
      container && !container.endReason ? container : [],
    );
  }

  get state(): RoomState {
    if ([...this.containerEntries.values()].some(({ container }) => !container)) return 'starting';
    if (this.containers.length === 0) return 'stopped';
    return this.activeUsers > 0 ? 'busy' : 'idle';
  }

  /** True if nothing is running, starting or closing, so that the reaper may stop or delete the room. */
  get isIdle(): boolean {
    return this.activeUsers === 0 && !this.closing && this.state !== 'starting';
  }
}

/** The rooms in memory, by tenant and name. The two are never joined into one key, so they cannot collide. */
export class RoomIndex {
  readonly #tenants = new Map<string, Map<string, Room>>();

  find({ tenant, name }: RoomKey): Room | undefined {
    return this.#tenants.get(tenant)?.get(name);
  }

  add(room: Room): Room {
    const rooms = this.#tenants.get(room.tenant) ?? new Map<string, Room>();
    this.#tenants.set(room.tenant, rooms.set(room.name, room));
    return room;
  }

  /** Drops a room that has no workspace, no container and no call in progress. */
  dropIfEmpty(room: Room): void {
    if (room.workspace || room.containerEntries.size > 0 || !room.isIdle || this.find(room) !== room) return;
    this.drop(room);
  }

  drop(room: RoomKey): void {
    const rooms = this.#tenants.get(room.tenant);
    if (rooms?.delete(room.name) && rooms.size === 0) this.#tenants.delete(room.tenant);
  }

  listByTenant(tenant: string): Room[] {
    return [...(this.#tenants.get(tenant)?.values() ?? [])];
  }

  all(): Room[] {
    return [...this.#tenants.values()].flatMap((rooms) => [...rooms.values()]);
  }
}
