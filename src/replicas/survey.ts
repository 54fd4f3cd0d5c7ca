import type { ListedContainer } from '../engines/engine.ts';
import type { Survey } from '../rooms/reconciler.ts';
import type { RoomKey, RoomRecord } from '../store/room-records.ts';
import { makerOf } from './lease.ts';

/** What the store held, read in this order: a replica that had gone by then adds no room afterwards. */
export interface Census {
  self: string;
  /** In the order of their ids. The first looks after what belongs to nobody. */
  living: string[];
  rooms: (RoomRecord & { replica: string | null })[];
}

/** Says which replica decides about each container and workspace: its room's holder, else its maker, else the first. */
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

/** Rooms that no other replica holds and that need looking after: they have containers, or are due for deletion. */
export function roomsToClaim(
  { self, rooms }: Census,
  containers: ListedContainer[],
  unusedSince: (room: RoomKey) => number,
) {
  const inUse = new Set(containers.map(({ workspace }) => workspace));
  return rooms.filter(
    ({ replica, workspace, lastUsedAt, ...room }) =>
      replica === self || (replica === null && (inUse.has(workspace) || lastUsedAt < unusedSince(room))),
  );
}
