import { sql } from 'kysely';
import { type Database, takeTurns, write } from './database.ts';
import type { ReplicaRecord } from './replica-records.ts';
import { addRoom, ROOM_COLUMNS, type RoomKey, type RoomRecord } from './room-records.ts';

export type Holder = Pick<ReplicaRecord, 'id' | 'url'>;

/** What one container counts for in its tenant's limits. */
export interface ShareRecord {
  id: string;
  room: string;
  cpus: number;
  memory: number;
}

/**
 * Which replica holds which room. A room has a claim while it has containers or calls. The claim and
 * its shares outlive their holder, as the containers do, and then wait for the next.
 */
export class ClaimRecords {
  constructor(private readonly db: Database) {}

  holderOf({ tenant, name }: RoomKey): Promise<Holder | undefined> {
    return this.db
      .selectFrom('claims')
      .innerJoin('replicas', 'replicas.id', 'claims.replica')
      .select(['id', 'url'])
      .where('tenant', '=', tenant)
      .where('name', '=', name)
      .executeTakeFirst();
  }

  /** Nothing where another replica holds the room. `inherited` says that the claim was there already. */
  take({ tenant, name }: RoomKey, replica: string): Promise<{ inherited: boolean } | undefined> {
    return this.db
      .insertInto('claims')
      .values({ tenant, name, replica, state: 'stopped' })
      .onConflict((conflict) =>
        conflict
          .columns(['tenant', 'name'])
          .doUpdateSet({ replica })
          .where((row) => row.or([row('claims.replica', 'is', null), row('claims.replica', '=', replica)])),
      )
      .returning(sql<boolean>`xmax <> 0`.as('inherited'))
      .executeTakeFirst();
  }

  async release({ tenant, name }: RoomKey, replica: string): Promise<void> {
    await this.db
      .deleteFrom('claims')
      .where((row) => row.and({ tenant, name, replica }))
      .execute();
  }

  /** Leaves the claim for another replica to inherit. */
  async giveUp({ tenant, name }: RoomKey, replica: string): Promise<void> {
    await this.db
      .updateTable('claims')
      .set({ replica: null })
      .where((row) => row.and({ tenant, name, replica }))
      .execute();
  }

  async noteState(rooms: RoomKey[], state: string, replica: string): Promise<void> {
    const keys = sql`(select * from unnest(${rooms.map(({ tenant }) => tenant)}::text[], ${rooms.map(({ name }) => name)}::text[]))`;
    await sql`update claims set state = ${state} where replica = ${replica} and (tenant, name) in ${keys}`.execute(
      this.db,
    );
  }

  /** In a random order, so that replicas which ask together share them out. */
  withoutHolder(limit: number): Promise<RoomKey[]> {
    const query = this.db.selectFrom('claims').select(['tenant', 'name']).where('replica', 'is', null);
    return query
      .orderBy(sql`random()`)
      .limit(limit)
      .execute();
  }

  /** Rooms, each with the state and the holder of its claim if it has one. */
  rooms(tenant?: string): Promise<(RoomRecord & { state: string | null; replica: string | null })[]> {
    const query = this.db
      .selectFrom('rooms')
      .leftJoin('claims', (join) =>
        join.onRef('claims.tenant', '=', 'rooms.tenant').onRef('claims.name', '=', 'rooms.name'),
      )
      .select([...ROOM_COLUMNS, 'state', 'replica']);
    return (tenant === undefined ? query : query.where('rooms.tenant', '=', tenant)).execute();
  }

  /** False where the tenant has `limit` rooms already. Throws unless `replica` holds the room. */
  addRoom(room: RoomRecord, replica: string, limit: number): Promise<boolean> {
    return this.#asHolder(room, replica, async (db) => {
      // The holder adds only a room that it has found missing. This one is its own, of which only the answer was lost.
      await db
        .deleteFrom('rooms')
        .where((row) => row.and({ tenant: room.tenant, name: room.name }))
        .execute();
      const rooms = db.selectFrom('rooms').where('tenant', '=', room.tenant);
      const { count } = await rooms
        .select(({ fn }) => fn.countAll<number>().as('count'))
        .executeTakeFirstOrThrow();
      if (count < limit) await addRoom(db, room);
      return count < limit;
    });
  }

  /** Stores the share unless `objection`, given the tenant's others, has one. That is then returned. */
  addShare<Objection>(
    room: RoomKey,
    replica: string,
    share: ShareRecord,
    objection: (held: ShareRecord[]) => Objection | undefined,
  ): Promise<Objection | undefined> {
    const { tenant } = room;
    return this.#asHolder(room, replica, async (db) => {
      const found = objection(
        await db.selectFrom('shares').selectAll().where('tenant', '=', tenant).execute(),
      );
      if (found === undefined)
        await db
          .insertInto('shares')
          .values({ ...share, tenant })
          .execute();
      return found;
    });
  }

  replaceShares(room: RoomKey, replica: string, shares: ShareRecord[]): Promise<void> {
    const { tenant, name } = room;
    return this.#asHolder(room, replica, async (db) => {
      await db
        .deleteFrom('shares')
        .where((row) => row.and({ tenant, room: name }))
        .execute();
      for (const share of shares)
        await db
          .insertInto('shares')
          .values({ ...share, tenant })
          .execute();
    });
  }

  async removeShares(ids: string[]): Promise<void> {
    await this.db.deleteFrom('shares').where('id', 'in', ids).execute();
  }

  /** One at a time for each tenant, and while the claim cannot pass to another replica. */
  #asHolder<T>({ tenant, name }: RoomKey, replica: string, work: (db: Database) => Promise<T>): Promise<T> {
    return write(this.db, async (db) => {
      await takeTurns(db, `tenant ${tenant}`);
      const claim = db
        .selectFrom('claims')
        .select('name')
        .where((row) => row.and({ tenant, name, replica }));
      await claim
        .forShare()
        .executeTakeFirstOrThrow(() => new Error('the room has passed to another replica'));
      return work(db);
    });
  }
}
