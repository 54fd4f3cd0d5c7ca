import { sql } from 'kysely';
import { type Database, writeTransaction } from '../database.ts';

/** Identifies a room. Room names are unique only within a tenant. */
export interface RoomKey {
  tenant: string;
  name: string;
}

/** Returns a string that identifies the room, for use as a map key. It is unique because names contain no spaces. */
export const roomId = ({ tenant, name }: RoomKey) => `${tenant} ${name}`;

/** A stored room. A room has a record only after it gets a workspace. */
export interface RoomRecord extends RoomKey {
  workspace: string;
  createdAt: number;
  lastUsedAt: number;
}

export const ROOM_COLUMNS = [
  'rooms.tenant',
  'rooms.name',
  'workspace',
  'created_at as createdAt',
  'last_used_at as lastUsedAt',
] as const;

/** Stores rooms, and the orphaned workspaces that are waiting to be deleted. */
export class RoomStore {
  constructor(private readonly db: Database) {}

  list(): Promise<RoomRecord[]> {
    return this.db.selectFrom('rooms').select(ROOM_COLUMNS).execute();
  }

  /** Returns the tenants' rooms, most recently used first. `*` in `tenants` stands for all tenants. */
  listRecentlyUsed(tenants: string[], limit: number): Promise<RoomRecord[]> {
    const query = this.db
      .selectFrom('rooms')
      .select(ROOM_COLUMNS)
      .orderBy('last_used_at', 'desc')
      .limit(limit);
    return (tenants.includes('*') ? query : query.where('tenant', 'in', tenants)).execute();
  }

  find({ tenant, name }: RoomKey): Promise<RoomRecord | undefined> {
    const rooms = this.db.selectFrom('rooms').select(ROOM_COLUMNS);
    return rooms.where((row) => row.and({ tenant, name })).executeTakeFirst();
  }

  add(room: RoomRecord): Promise<void> {
    return writeTransaction(this.db, (db) => insertRoom(db, room));
  }

  updateLastUsed(rooms: Pick<RoomRecord, 'workspace' | 'lastUsedAt'>[]): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      for (const { workspace, lastUsedAt } of rooms) {
        await db
          .updateTable('rooms')
          .set({ last_used_at: lastUsedAt })
          .where('workspace', '=', workspace)
          .execute();
      }
    });
  }

  /** Returns the rooms that have messages, presets or server switches but no workspace, and so no row in `rooms`. */
  listWithoutWorkspace(): Promise<(RoomKey & { lastUsedAt: number })[]> {
    return findWithoutWorkspace(this.db);
  }

  /**
   * Removes a room that has no workspace. It does nothing if the room has been used since `lastUsedAt` or has gained a
   * workspace, which can happen on another replica.
   */
  removeIfUnused({ lastUsedAt, ...room }: RoomKey & { lastUsedAt: number }): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      const [current] = await findWithoutWorkspace(db, room);
      if (current && current.lastUsedAt <= lastUsedAt) await deleteChannelAndRoomSettings(db, room);
    });
  }

  /** Updates the timestamps from which `listWithoutWorkspace` computes when these rooms were last used. */
  updateLastUsedWithoutWorkspace(rooms: RoomKey[], at: number): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      for (const { tenant, name } of rooms) {
        await db
          .updateTable('channels')
          .set({ at })
          .where((row) => row.and({ tenant, room: name }))
          .execute();
        await db
          .updateTable('additions')
          .set({ at })
          .where((row) => row.and({ tenant, kind: 'preset', scope: name }))
          .execute();
        await db
          .updateTable('server_switches')
          .set({ updated_at: at })
          .where((row) => row.and({ tenant, room: name }))
          .execute();
      }
    });
  }

  /**
   * Removes a room with its channel, presets, server switches and operations, and marks its workspace for deletion, in
   * one transaction. A later room with the same name inherits nothing.
   */
  remove({ tenant, name, workspace }: RoomKey & { workspace: string | undefined }): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      await deleteChannelAndRoomSettings(db, { tenant, name });
      // A room without a workspace has run no operation. Keep its operations' rows, so that one that was cancelled
      // while it waited can still report that.
      if (!workspace) return;
      await db.deleteFrom('rooms').where('workspace', '=', workspace).execute();
      await upsertOrphanedWorkspace(db, workspace, 0);
      // Detach the operations, because no room has an empty name. Backdate the finished ones to time 0, so that the
      // next expiry deletes them whatever the retention period is.
      await db
        .updateTable('operations')
        .set((row) => ({
          room: '',
          ended_at: row.case().when('ended_at', 'is', null).then(null).else(0).end(),
        }))
        .where('tenant', '=', tenant)
        .where('room', '=', name)
        .execute();
    });
  }

  /** Maps each workspace that belongs to no room to the time at which it may be deleted. */
  async listOrphanedWorkspaces(): Promise<Map<string, number>> {
    const rows = await this.db.selectFrom('loose_workspaces').selectAll().execute();
    return new Map(rows.map((row) => [row.workspace, row.delete_at]));
  }

  markOrphaned(workspace: string, deleteAt: number): Promise<void> {
    return writeTransaction(this.db, (db) => upsertOrphanedWorkspace(db, workspace, deleteAt));
  }

  async unmarkOrphaned(workspace: string): Promise<void> {
    await writeTransaction(this.db, (db) =>
      db.deleteFrom('loose_workspaces').where('workspace', '=', workspace).execute(),
    );
  }
}

export async function insertRoom(db: Database, room: RoomRecord): Promise<void> {
  const { tenant, name, workspace, createdAt, lastUsedAt } = room;
  await db
    .insertInto('rooms')
    .values({ tenant, name, workspace, created_at: createdAt, last_used_at: lastUsedAt })
    .execute();
}

async function findWithoutWorkspace(db: Database, onlyRoom?: RoomKey) {
  const { rows } = await sql<RoomKey & { lastUsedAt: number }>`
    select tenant, room as name, max(at) as "lastUsedAt" from (
      select tenant, room, at from channels where status is not null or exists (
        select 1 from messages where messages.tenant = channels.tenant and messages.room = channels.room)
      union all select tenant, scope, at from additions where kind = 'preset'
      union all select tenant, room, updated_at from server_switches
    ) as kept
    where not exists (select 1 from rooms where rooms.tenant = kept.tenant and rooms.name = kept.room)
      ${onlyRoom ? sql`and tenant = ${onlyRoom.tenant} and room = ${onlyRoom.name}` : sql``}
    group by tenant, room`.execute(db);
  return rows;
}

/** Deletes a room's channel, presets and server switches. */
async function deleteChannelAndRoomSettings(db: Database, { tenant, name }: RoomKey): Promise<void> {
  // Keep the channel's row and its message counter, so that readers' cursors stay valid.
  await db
    .updateTable('channels')
    .set({ status: null })
    .where((row) => row.and({ tenant, room: name }))
    .execute();
  await db
    .deleteFrom('messages')
    .where((row) => row.and({ tenant, room: name }))
    .execute();
  await db
    .deleteFrom('additions')
    .where((row) => row.and({ tenant, kind: 'preset', scope: name }))
    .execute();
  await db
    .deleteFrom('server_switches')
    .where((row) => row.and({ tenant, room: name }))
    .execute();
}

async function upsertOrphanedWorkspace(db: Database, workspace: string, deleteAt: number): Promise<void> {
  await db
    .insertInto('loose_workspaces')
    .values({ workspace, delete_at: deleteAt })
    .onConflict((conflict) => conflict.column('workspace').doUpdateSet({ delete_at: deleteAt }))
    .execute();
}
