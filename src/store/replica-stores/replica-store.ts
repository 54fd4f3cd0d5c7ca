import { sql } from 'kysely';
import { getErrorCode } from '../../errors.ts';
import type { Database } from '../database.ts';

/** A running replica, as it is registered in the database. */
export interface ReplicaRecord {
  id: string;
  /** The URL at which other replicas reach it. */
  url: string;
  /** Identifies the signing key or the issuer whose tokens the replica accepts. */
  keyId: string;
}

/** Leases use the database's clock, so the replicas' clocks do not need to agree. */
const NOW = sql<Date>`now()`;
const nowPlusMs = (ms: number) => sql<Date>`now() + ${ms} * interval '1 millisecond'`;
/** A condition that is always true. Its side effect is to limit how long the statement waits for a lock. */
const SHORT_LOCK_TIMEOUT = sql<boolean>`(select set_config('lock_timeout', '50ms', true)) is not null`;
const LOCK_TIMEOUT_CODE = '55P03';

/** Stores the running replicas and their leases. */
export class ReplicaStore {
  constructor(private readonly db: Database) {}

  async join({ id, url, keyId }: ReplicaRecord, leaseMs: number): Promise<void> {
    await this.db
      .insertInto('replicas')
      .values({ id, url, key_id: keyId, expires_at: nowPlusMs(leaseMs) })
      .execute();
  }

  /** Extends the lease, or returns false if it has already expired. */
  async renew(id: string, leaseMs: number): Promise<boolean> {
    const { numUpdatedRows } = await this.db
      .updateTable('replicas')
      .set({ expires_at: nowPlusMs(leaseMs) })
      .where('id', '=', id)
      .where('expires_at', '>', NOW)
      .executeTakeFirst();
    return numUpdatedRows > 0;
  }

  /** Removes the replica. Its room assignments remain, without an owner. */
  async leave(id: string): Promise<void> {
    await this.db.deleteFrom('replicas').where('id', '=', id).execute();
  }

  /** Removes the replicas whose leases have expired, and returns the rest, ordered by id. */
  async pruneAndListLive(): Promise<ReplicaRecord[]> {
    const deleteExpired = this.db
      .deleteFrom('replicas')
      .where('expires_at', '<=', NOW)
      .where(SHORT_LOCK_TIMEOUT);
    // A replica that froze while it had an assignment locked cannot be removed until its transaction times out. Leave
    // it for later, because waiting would make this replica lose its own lease.
    await deleteExpired.execute().catch((error: unknown) => {
      if (getErrorCode(error) !== LOCK_TIMEOUT_CODE) throw error;
    });
    return this.db.selectFrom('replicas').select(['id', 'url', 'key_id as keyId']).orderBy('id').execute();
  }
}
