import { type Database, writeOne } from './database.ts';
import type { RoomKey } from './room-records.ts';

/** Stores which upstream MCP servers each room has switched on or off. */
export class SwitchRecords {
  constructor(private readonly db: Database) {}

  /** Maps server names to whether they are on. A server that the room has never switched has no entry. */
  async of({ tenant, name }: RoomKey): Promise<Map<string, boolean>> {
    const rows = await this.db
      .selectFrom('server_switches')
      .selectAll()
      .where((row) => row.and({ tenant, room: name }))
      .execute();
    return new Map(rows.map(({ server, enabled }) => [server, enabled === 1]));
  }

  async set({ tenant, name: room }: RoomKey, server: string, on: boolean): Promise<void> {
    const value = { enabled: Number(on), updated_at: Date.now() };
    await writeOne(this.db, (db) =>
      db
        .insertInto('server_switches')
        .values({ tenant, room, server, ...value })
        .onConflict((conflict) => conflict.columns(['tenant', 'room', 'server']).doUpdateSet(value))
        .execute(),
    );
  }
}
