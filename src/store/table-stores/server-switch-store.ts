import { type Database, writeStatement } from '../database.ts';
import type { RoomKey } from './room-store.ts';

/** Stores which upstream MCP servers each room has switched on or off. */
export class ServerSwitchStore {
  constructor(private readonly db: Database) {}

  /** Maps server names to whether they are on. A server that the room has never switched has no entry. */
  async readSwitches({ tenant, name }: RoomKey): Promise<Map<string, boolean>> {
    const rows = await this.db
      .selectFrom('server_switches')
      .selectAll()
      .where((row) => row.and({ tenant, room: name }))
      .execute();
    return new Map(rows.map(({ server, enabled }) => [server, enabled === 1]));
  }

  async set({ tenant, name: room }: RoomKey, server: string, isEnabled: boolean): Promise<void> {
    const columns = { enabled: Number(isEnabled), updated_at: Date.now() };
    await writeStatement(this.db, (db) =>
      db
        .insertInto('server_switches')
        .values({ tenant, room, server, ...columns })
        .onConflict((conflict) => conflict.columns(['tenant', 'room', 'server']).doUpdateSet(columns))
        .execute(),
    );
  }
}
