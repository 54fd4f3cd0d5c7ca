import type { OnProgress } from '../engines/engine.ts';
import type { RoomKey, RoomRecord } from '../store/room-records.ts';
import type { Container } from './container.ts';

export const ROOM_STATES = ['starting', 'busy', 'idle', 'stopped'] as const;
export type RoomState = (typeof ROOM_STATES)[number];

export interface RoomOutline extends Pick<RoomRecord, 'name' | 'createdAt' | 'lastUsedAt'> {
  state: string;
}

/** The place of one container in a room, from the first call that needs it. */
export interface Berth {
  started: Promise<Container>;
  container?: Container;
  abort: AbortController;
  /** What the start is waiting for, and who wants to hear of it. */
  progress?: string;
  listeners: Set<OnProgress>;
}

export class Room implements RoomKey {
  readonly tenant: string;
  readonly name: string;
  /** Unset until its first container has a place. */
  workspace: string | undefined;
  /** Resolves once the store has the room with that workspace. */
  recorded: Promise<void> = Promise.resolve();
  readonly createdAt: number;
  /** When any call last came. The retain period runs from here. */
  lastUsedAt: number;
  storedUseAt: number;
  /** When a call last used or kept its containers. The idle period runs from here. */
  lastActiveAt: number;

  /** By the profile of their sandbox. */
  readonly berths = new Map<string, Berth>();
  /** Calls and operations that are under way. */
  users = 0;
  closing: Promise<void> | undefined;
  /** Its deletion failed, though perhaps only the store's answer did. */
  mayBeDeleted = false;
  /** Its workspace was missing from the engine and was made again, and no agent has been told yet. */
  hasUnreportedLoss = false;
  /** Why its latest start failed. */
  failure: string | undefined;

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
    this.lastUsedAt = this.storedUseAt = this.lastActiveAt = lastUsedAt;
  }

  noteActivity(): void {
    this.lastUsedAt = this.lastActiveAt = Date.now();
  }

  get containers(): Container[] {
    return [...this.berths.values()].flatMap(({ container }) =>
      container && !container.ended ? container : [],
    );
  }

  get state(): RoomState {
    if ([...this.berths.values()].some(({ container }) => !container)) return 'starting';
    if (this.containers.length === 0) return 'stopped';
    return this.users > 0 ? 'busy' : 'idle';
  }

  /** Nothing is under way in it, and nothing would be lost if it were stopped or deleted by its age. */
  get atRest(): boolean {
    return this.users === 0 && !this.closing && this.state !== 'starting';
  }
}

/** Rooms by tenant and name. Names are compared exactly, and are never joined into one. */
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

  /** A room without a workspace exists only while something is under way in it. */
  dropIfEmpty(room: Room): void {
    if (room.workspace || room.berths.size > 0 || !room.atRest || this.find(room) !== room) return;
    this.drop(room);
  }

  drop(room: RoomKey): void {
    const rooms = this.#tenants.get(room.tenant);
    if (rooms?.delete(room.name) && rooms.size === 0) this.#tenants.delete(room.tenant);
  }

  of(tenant: string): Room[] {
    return [...(this.#tenants.get(tenant)?.values() ?? [])];
  }

  all(): Room[] {
    return [...this.#tenants.values()].flatMap((rooms) => [...rooms.values()]);
  }
}
