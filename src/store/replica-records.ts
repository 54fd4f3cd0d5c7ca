import { sql } from 'kysely';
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
    await this.db.deleteFrom('replicas').where('expires_at', '<=', NOW).execute();
    return this.db.selectFrom('replicas').select(['id', 'url', 'key_id as keyId']).orderBy('id').execute();
  }
}
