import { sanitizeText } from '../query-helpers.ts';
import { type Database, writeStatement } from '../database.ts';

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
export class SpaceStore {
  constructor(private readonly db: Database) {}

  list(): Promise<SpaceRecord[]> {
    return this.db
      .selectFrom('spaces')
      .select(['id', 'tenant', 'kind', 'owner', 'mounted_at as mountedAt'])
      .execute();
  }

  /** Stores the record. If it already exists, only `mountedAt` is updated. */
  async put({ id, tenant, kind, owner, mountedAt }: SpaceRecord): Promise<void> {
    await writeStatement(this.db, (db) =>
      db
        .insertInto('spaces')
        .values({ id, tenant, kind, owner: sanitizeText(owner), mounted_at: mountedAt })
        .onConflict((conflict) => conflict.column('id').doUpdateSet({ mounted_at: mountedAt }))
        .execute(),
    );
  }

  /** Deletes the record, unless a container has mounted the space at or after `mountedBefore`. */
  async remove(id: string, mountedBefore: number): Promise<void> {
    await writeStatement(this.db, (db) =>
      db.deleteFrom('spaces').where('id', '=', id).where('mounted_at', '<', mountedBefore).execute(),
    );
  }
}
