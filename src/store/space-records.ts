import { asColumn } from './bounds.ts';
import { type Database, writeOne } from './database.ts';

export interface SpaceRecord {
  id: string;
  tenant: string;
  kind: string;
  /** The subject or the role whose space it is. */
  owner: string;
  /** When a container last started with it. */
  mountedAt: number;
}

/** Says whose each space is. The engine knows a space only by its id, which is a hash. */
export class SpaceRecords {
  constructor(private readonly db: Database) {}

  all(): Promise<SpaceRecord[]> {
    return this.db
      .selectFrom('spaces')
      .select(['id', 'tenant', 'kind', 'owner', 'mounted_at as mountedAt'])
      .execute();
  }

  async put({ id, tenant, kind, owner, mountedAt }: SpaceRecord): Promise<void> {
    await writeOne(this.db, (db) =>
      db
        .insertInto('spaces')
        .values({ id, tenant, kind, owner: asColumn(owner), mounted_at: mountedAt })
        .onConflict((conflict) => conflict.column('id').doUpdateSet({ mounted_at: mountedAt }))
        .execute(),
    );
  }

  /** Leaves the record of a space that a container has mounted again since `before`. */
  async remove(id: string, before: number): Promise<void> {
    await writeOne(this.db, (db) =>
      db.deleteFrom('spaces').where('id', '=', id).where('mounted_at', '<', before).execute(),
    );
  }
}
