import { randomBytes } from 'node:crypto';
import type { ListedContainer } from '../engines/engine.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';

/** Says which containers and workspaces this gateway is responsible for, as of one pass of the reconciler. */
export interface OwnershipSnapshot {
  /** Returns whether another replica decides what happens to this container or workspace. */
  belongsToPeer(resource: { id: string; workspace: string }): boolean;
  /** Returns whether the container belongs to no room and was created by a replica that has since left. */
  isOrphaned(container: ListedContainer): boolean;
}

/**
 * Says which rooms this gateway may act on. A single gateway owns every room. A replica owns the rooms that are
 * assigned to it, and only while its lease is valid.
 */
export interface RoomOwnership {
  /** False if the lease has expired, in which case another replica may already have taken the rooms over. */
  readonly isValid: boolean;
  /**
   * Detaches from every room and container if the lease has expired. A timer does this too, but a process that
   * was frozen has missed its timers. Call it before an action that would harm a container's new owner.
   */
  releaseRoomsIfExpired(): void;
  /** Throws a `Refusal` unless this gateway owns the room. */
  assertOwns(room: RoomKey): void;
  /** Returns an id for a new container or workspace. */
  newResourceId(): string;
  /** Takes over the rooms that need an owner, and returns what this gateway is then responsible for. */
  reconcile(containers: ListedContainer[]): Promise<OwnershipSnapshot>;
}

/** The ownership of a gateway that has no replicas. */
export const SINGLE_GATEWAY_OWNERSHIP: RoomOwnership = {
  isValid: true,
  releaseRoomsIfExpired() {},
  assertOwns() {},
  newResourceId: () => randomBytes(8).toString('hex'),
  reconcile: () => Promise.resolve({ belongsToPeer: () => false, isOrphaned: () => false }),
};
