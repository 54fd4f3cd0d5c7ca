import { sql } from 'kysely';
import { type Database, write } from './database.ts';

export interface RoomKey {
  tenant: string;
  name: string;
}

/** One string for each room, as the key of a map. Names hold no space. */
export const roomId = ({ tenant, name }: RoomKey) => `${tenant} ${name}`;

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

export class RoomRecords {
  constructor(private readonly db: Database) {}

  all(): Promise<RoomRecord[]> {
    return this.db.selectFrom('rooms').select(ROOM_COLUMNS).execute();
  }

  /** Those that were used last. `tenants` may hold `*`. */
  latest(tenants: string[], limit: number): Promise<RoomRecord[]> {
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
    return write(this.db, (db) => addRoom(db, room));
  }

  noteUse(rooms: Pick<RoomRecord, 'workspace' | 'lastUsedAt'>[]): Promise<void> {
    return write(this.db, async (db) => {
      for (const { workspace, lastUsedAt } of rooms) {
        await db
          .updateTable('rooms')
          .set({ last_used_at: lastUsedAt })
          .where('workspace', '=', workspace)
          .execute();
      }
    });
  }

  /** Rooms that have messages, presets or server switches but no workspace, and so no row of their own. */
  withoutWorkspace(): Promise<(RoomKey & { lastUsedAt: number })[]> {
    return findWithoutWorkspace(this.db);
  }

  /** Removes such a room, unless it has been used since `lastUsedAt` or has got a workspace, as through another replica. */
  removeIfUnused({ lastUsedAt, ...room }: RoomKey & { lastUsedAt: number }): Promise<void> {
    return write(this.db, async (db) => {
      const [found] = await findWithoutWorkspace(db, room);
      if (found && found.lastUsedAt <= lastUsedAt) await removeBelongings(db, room);
    });
  }

  /** Renews the times from which `withoutWorkspace` tells when these rooms were last used. */
  noteUseWithoutWorkspace(rooms: RoomKey[], at: number): Promise<void> {
    return write(this.db, async (db) => {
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
   * Forgets a room with its channel, presets, server switches and operations, and marks its workspace for
   * deletion, all in one step. A later room of that name inherits nothing.
   */
  remove({ tenant, name, workspace }: RoomKey & { workspace: string | undefined }): Promise<void> {
    return write(this.db, async (db) => {
      await removeBelongings(db, { tenant, name });
      // Without a workspace no operation has run, and one that was cancelled just now can still say so.
      if (!workspace) return;
      await db.deleteFrom('rooms').where('workspace', '=', workspace).execute();
      await markLoose(db, workspace, 0);
      // No room has this name, and no retention keeps a time this early: they go with the next expiry.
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

  /** When each workspace that belongs to no room may be deleted. */
  async looseWorkspaces(): Promise<Map<string, number>> {
    const rows = await this.db.selectFrom('loose_workspaces').selectAll().execute();
    return new Map(rows.map((row) => [row.workspace, row.delete_at]));
  }

  markLoose(workspace: string, deleteAt: number): Promise<void> {
    return write(this.db, (db) => markLoose(db, workspace, deleteAt));
  }

  async forgetLoose(workspace: string): Promise<void> {
    await write(this.db, (db) =>
      db.deleteFrom('loose_workspaces').where('workspace', '=', workspace).execute(),
    );
  }
}

export async function addRoom(db: Database, room: RoomRecord): Promise<void> {
  const { tenant, name, workspace, createdAt, lastUsedAt } = room;
  await db
    .insertInto('rooms')
    .values({ tenant, name, workspace, created_at: createdAt, last_used_at: lastUsedAt })
    .execute();
}

async function findWithoutWorkspace(db: Database, only?: RoomKey) {
  const { rows } = await sql<RoomKey & { lastUsedAt: number }>`
    select tenant, room as name, max(at) as "lastUsedAt" from (
      select tenant, room, at from channels where status is not null or exists (
        select 1 from messages where messages.tenant = channels.tenant and messages.room = channels.room)
      union all select tenant, scope, at from additions where kind = 'preset'
      union all select tenant, room, updated_at from server_switches
    ) as kept
    where not exists (select 1 from rooms where rooms.tenant = kept.tenant and rooms.name = kept.room)
      ${only ? sql`and tenant = ${only.tenant} and room = ${only.name}` : sql``}
    group by tenant, room`.execute(db);
  return rows;
}

/** Deletes a room's channel, presets and server switches. */
async function removeBelongings(db: Database, { tenant, name }: RoomKey): Promise<void> {
  // The channel's count goes on, so that a reader's cursor stays good.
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

async function markLoose(db: Database, workspace: string, deleteAt: number): Promise<void> {
  await db
    .insertInto('loose_workspaces')
    .values({ workspace, delete_at: deleteAt })
    .onConflict((conflict) => conflict.column('workspace').doUpdateSet({ delete_at: deleteAt }))
    .execute();
}
