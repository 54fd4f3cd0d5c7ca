import { asColumn } from './bounds.ts';
import { type Database, writeOne } from './database.ts';

/** Says who owns a space, and when it was last used. */
export interface SpaceRecord {
  id: string;
  tenant: string;
  kind: string;
  /** The subject or the role that the space belongs to. */
  owner: string;
  /** When a container last started with the space mounted. */
  mountedAt: number;
}

/** Stores the owner of each space, because the engine knows a space only by its id, which is a hash. */
export class SpaceRecords {
  constructor(private readonly db: Database) {}

  all(): Promise<SpaceRecord[]> {
    return this.db
      .selectFrom('spaces')
      .select(['id', 'tenant', 'kind', 'owner', 'mounted_at as mountedAt'])
      .execute();
  }

  /** Stores the record. If it already exists, only `mountedAt` is updated. */
  async put({ id, tenant, kind, owner, mountedAt }: SpaceRecord): Promise<void> {
    await writeOne(this.db, (db) =>
      db
        .insertInto('spaces')
        .values({ id, tenant, kind, owner: asColumn(owner), mounted_at: mountedAt })
        .onConflict((conflict) => conflict.column('id').doUpdateSet({ mounted_at: mountedAt }))
        .execute(),
    );
  }

  /** Deletes the record, unless a container has mounted the space at or after `mountedBefore`. */
  async remove(id: string, before: number): Promise<void> {
    await writeOne(this.db, (db) =>
      db.deleteFrom('spaces').where('id', '=', id).where('mounted_at', '<', before).execute(),
    );
  }
}
