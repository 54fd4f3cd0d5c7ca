import type { ListedContainer } from '../engines/engine.ts';
import type { Survey } from '../rooms/tenure.ts';
import type { RoomKey, RoomRecord } from '../store/room-records.ts';
import { makerOf } from './lease.ts';

/**
 * The replicas and rooms in the store. The replicas are read first: one that had left by then cannot add a room
 * afterwards.
 */
export interface Census {
  self: string;
  /** Sorted by id. The first is the leader, which is responsible for whatever has no owner. */
  living: string[];
  rooms: (RoomRecord & { replica: string | null })[];
}

/**
 * Decides which replica is responsible for each container and workspace: its room's owner, or else its creator, or
 * else the leader.
 */
export function surveyOf(
  census: Census,
  holds: (room: RoomKey) => boolean,
  isCurrent: () => boolean,
): Survey {
  const { self, living } = census;
  const rooms = new Map(census.rooms.map((room) => [room.workspace, room]));
  return {
    leavesToOthers({ id, workspace }) {
      const room = rooms.get(workspace);
      if (!isCurrent()) return true;
      if (room) return room.replica !== self || !holds(room);
      return (living.includes(makerOf(id)) ? makerOf(id) : living[0]) !== self;
    },
    isLeftOver: ({ id, workspace }) => !rooms.has(workspace) && !living.includes(makerOf(id)),
  };
}

/**
 * Returns the rooms that no other replica owns and that need an owner, because they have containers or have expired.
 */
export function roomsToClaim(
  { self, rooms }: Census,
  containers: ListedContainer[],
  isExpired: (room: RoomRecord) => boolean,
) {
  const inUse = new Set(containers.map(({ workspace }) => workspace));
  return rooms.filter(
    ({ replica, ...room }) =>
      replica === self || (replica === null && (inUse.has(room.workspace) || isExpired(room))),
  );
}
