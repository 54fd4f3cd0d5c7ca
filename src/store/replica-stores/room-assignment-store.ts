import { sql } from 'kysely';
import { type Database, takeAdvisoryLock, writeTransaction } from '../database.ts';
import type { ReplicaRecord } from './replica-store.ts';
import { insertRoom, ROOM_COLUMNS, type RoomKey, type RoomRecord } from '../table-stores/room-store.ts';

/** The replica to which a room is assigned. */
export type RoomOwner = Pick<ReplicaRecord, 'id' | 'url'>;

/** The resources that one container reserves from its tenant's quota. It is a row of the table `shares`. */
export interface ReservationRecord {
  id: string;
  room: string;
  cpus: number;
  memory: number;
}

/**
 * Stores which replica owns which room (the table `claims`), and the quota that the room's containers reserve (the
 * table `shares`). A room has an assignment while it has containers or calls. Like the containers, the assignment and
 * its reservations outlive the owner, and remain for the next owner to take over.
 */
export class RoomAssignmentStore {
  constructor(private readonly db: Database) {}

  findOwner({ tenant, name }: RoomKey): Promise<RoomOwner | undefined> {
    return this.db
      .selectFrom('claims')
      .innerJoin('replicas', 'replicas.id', 'claims.replica')
      .select(['id', 'url'])
      .where('tenant', '=', tenant)
      .where('name', '=', name)
      .executeTakeFirst();
  }

  /**
   * Assigns the room to the replica, or returns `undefined` if another replica owns it. `inherited` is true if the
   * assignment already existed.
   */
  tryAcquire({ tenant, name }: RoomKey, replica: string): Promise<{ inherited: boolean } | undefined> {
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

  /** Deletes the assignment and its reservations, if `replica` owns the room. */
  async release({ tenant, name }: RoomKey, replica: string): Promise<void> {
    await this.db
      .deleteFrom('claims')
      .where((row) => row.and({ tenant, name, replica }))
      .execute();
  }

  /** Removes `replica` as the owner, but keeps the assignment so that another replica inherits it. */
  async abandon({ tenant, name }: RoomKey, replica: string): Promise<void> {
    await this.db
      .updateTable('claims')
      .set({ replica: null })
      .where((row) => row.and({ tenant, name, replica }))
      .execute();
  }

  async updateState(rooms: RoomKey[], state: string, replica: string): Promise<void> {
    const keys = sql`(select * from unnest(${rooms.map(({ tenant }) => tenant)}::text[], ${rooms.map(({ name }) => name)}::text[]))`;
    await sql`update claims set state = ${state} where replica = ${replica} and (tenant, name) in ${keys}`.execute(
      this.db,
    );
  }

  /** Returns assignments that have no owner. The order is random, so that concurrent replicas get different rooms. */
  listUnowned(limit: number): Promise<RoomKey[]> {
    const query = this.db.selectFrom('claims').select(['tenant', 'name']).where('replica', 'is', null);
    return query
      .orderBy(sql`random()`)
      .limit(limit)
      .execute();
  }

  /** Returns rooms with the state and the owner from their assignments. Both are null for a room that has none. */
  listRooms(tenant?: string): Promise<(RoomRecord & { state: string | null; replica: string | null })[]> {
    const query = this.db
      .selectFrom('rooms')
      .leftJoin('claims', (join) =>
        join.onRef('claims.tenant', '=', 'rooms.tenant').onRef('claims.name', '=', 'rooms.name'),
      )
      .select([...ROOM_COLUMNS, 'state', 'replica']);
    return (tenant === undefined ? query : query.where('rooms.tenant', '=', tenant)).execute();
  }

  /** Stores the room, or returns false if the tenant already has `limit` rooms. Throws unless `replica` owns it. */
  addRoom(room: RoomRecord, replica: string, limit: number): Promise<boolean> {
    return this.#runAsOwner(room, replica, async (db) => {
      // The owner adds a room only after finding it missing. So an existing row is from the owner's own earlier
      // attempt, whose response was lost.
      await db
        .deleteFrom('rooms')
        .where((row) => row.and({ tenant: room.tenant, name: room.name }))
        .execute();
      const tenantRooms = db.selectFrom('rooms').where('tenant', '=', room.tenant);
      const { count } = await tenantRooms
        .select(({ fn }) => fn.countAll<number>().as('count'))
        .executeTakeFirstOrThrow();
      if (count < limit) await insertRoom(db, room);
      return count < limit;
    });
  }

  /**
   * Calls `findViolation` with the tenant's existing reservations. Returns its result if there is one, and otherwise
   * stores the reservation and returns `undefined`. Throws unless `replica` owns the room.
   */
  addReservation<Violation>(
    room: RoomKey,
    replica: string,
    reservation: ReservationRecord,
    findViolation: (existing: ReservationRecord[]) => Violation | undefined,
  ): Promise<Violation | undefined> {
    const { tenant } = room;
    return this.#runAsOwner(room, replica, async (db) => {
      const violation = findViolation(
        await db.selectFrom('shares').selectAll().where('tenant', '=', tenant).execute(),
      );
      if (violation === undefined)
        await db
          .insertInto('shares')
          .values({ ...reservation, tenant })
          .execute();
      return violation;
    });
  }

  /** Replaces all of the room's reservations. Throws unless `replica` owns the room. */
  replaceReservations(room: RoomKey, replica: string, reservations: ReservationRecord[]): Promise<void> {
    const { tenant, name } = room;
    return this.#runAsOwner(room, replica, async (db) => {
      await db
        .deleteFrom('shares')
        .where((row) => row.and({ tenant, room: name }))
        .execute();
      for (const reservation of reservations)
        await db
          .insertInto('shares')
          .values({ ...reservation, tenant })
          .execute();
    });
  }

  async removeReservations(ids: string[]): Promise<void> {
    await this.db.deleteFrom('shares').where('id', 'in', ids).execute();
  }

  /**
   * Runs `work` in a transaction during which the room cannot pass to another replica. A tenant's transactions run one
   * at a time. Throws unless `replica` owns the room.
   */
  #runAsOwner<T>({ tenant, name }: RoomKey, replica: string, work: (db: Database) => Promise<T>): Promise<T> {
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `tenant ${tenant}`);
      const assignment = db
        .selectFrom('claims')
        .select('name')
        .where((row) => row.and({ tenant, name, replica }));
      await assignment
        .forShare()
        .executeTakeFirstOrThrow(() => new Error('the room has passed to another replica'));
      return work(db);
    });
  }
}
