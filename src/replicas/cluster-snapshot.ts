import type { ListedContainer } from '../engines/engine.ts';
import type { OwnershipSnapshot } from '../rooms/room-ownership.ts';
import type { RoomKey, RoomRecord } from '../store/table-stores/room-store.ts';
import { getCreatorId } from './replica-lease.ts';

/**
 * The replicas and rooms in the store. The replicas are read first: one that had left by then cannot add a room
 * afterwards.
 */
export interface ClusterSnapshot {
  self: string;
  /** Sorted by id. The first is the leader, which is responsible for whatever has no owner. */
  liveReplicas: string[];
  rooms: (RoomRecord & { replica: string | null })[];
}

/**
 * Decides which replica is responsible for each container and workspace: its room's owner, or else its creator, or
 * else the leader.
 */
export function buildOwnershipSnapshot(
  snapshot: ClusterSnapshot,
  isLocal: (room: RoomKey) => boolean,
  isLeaseValid: () => boolean,
): OwnershipSnapshot {
  const { self, liveReplicas } = snapshot;
  const rooms = new Map(snapshot.rooms.map((room) => [room.workspace, room]));
  return {
    belongsToPeer({ id, workspace }) {
      const room = rooms.get(workspace);
      if (!isLeaseValid()) return true;
      if (room) return room.replica !== self || !isLocal(room);
      return (liveReplicas.includes(getCreatorId(id)) ? getCreatorId(id) : liveReplicas[0]) !== self;
    },
    isOrphaned: ({ id, workspace }) => !rooms.has(workspace) && !liveReplicas.includes(getCreatorId(id)),
  };
}

/**
 * Returns the rooms that no other replica owns and that need an owner, because they have containers or have expired.
 */
export function findRoomsToTakeOver(
  { self, rooms }: ClusterSnapshot,
  containers: ListedContainer[],
  isExpired: (room: RoomRecord) => boolean,
) {
  const inUse = new Set(containers.map(({ workspace }) => workspace));
  return rooms.filter(
    ({ replica, ...room }) =>
      replica === self || (replica === null && (inUse.has(room.workspace) || isExpired(room))),
  );
}
