import { sql } from 'kysely';
import { codeOf } from '../errors.ts';
import type { Database } from './database.ts';

export interface ReplicaRecord {
  id: string;
  /** Where other replicas reach it. */
  url: string;
  /** Tells the keys or the issuer whose tokens it takes. */
  keyId: string;
}

/** Leases run by the database's clock, so the replicas' own need not agree. */
const NOW = sql<Date>`now()`;
const inMs = (ms: number) => sql<Date>`now() + ${ms} * interval '1 millisecond'`;
/** A condition that always holds, and bounds the statement's waits for locks. */
const IMPATIENT = sql<boolean>`(select set_config('lock_timeout', '50ms', true)) is not null`;
const LOCK_TIMED_OUT = '55P03';

export class ReplicaRecords {
  constructor(private readonly db: Database) {}

  async join({ id, url, keyId }: ReplicaRecord, leaseMs: number): Promise<void> {
    await this.db
      .insertInto('replicas')
      .values({ id, url, key_id: keyId, expires_at: inMs(leaseMs) })
      .execute();
  }

  /** False where the lease had run out. */
  async renew(id: string, leaseMs: number): Promise<boolean> {
    const { numUpdatedRows } = await this.db
      .updateTable('replicas')
      .set({ expires_at: inMs(leaseMs) })
      .where('id', '=', id)
      .where('expires_at', '>', NOW)
      .executeTakeFirst();
    return numUpdatedRows > 0;
  }

  /** Its claims are left without a holder. */
  async leave(id: string): Promise<void> {
    await this.db.deleteFrom('replicas').where('id', '=', id).execute();
  }

  /** Removes those whose lease has run out, and gives the others in the order of their ids. */
  async living(): Promise<ReplicaRecord[]> {
    const expired = this.db.deleteFrom('replicas').where('expires_at', '<=', NOW).where(IMPATIENT);
    // One that froze with a claim locked stays until its transaction is ended: waiting here would cost this one its lease.
    await expired.execute().catch((error: unknown) => {
      if (codeOf(error) !== LOCK_TIMED_OUT) throw error;
    });
    return this.db.selectFrom('replicas').select(['id', 'url', 'key_id as keyId']).orderBy('id').execute();
  }
}
