import { Refusal } from '../../errors.ts';
import { countRows } from '../query-helpers.ts';
import { type Database, takeAdvisoryLock, writeTransaction, writeStatement } from '../database.ts';

const MAX_REVOCATIONS = 10_000;

/** Identifies what is revoked: one token by its id, or all tokens of a subject. */
export interface RevocationKey {
  /** With `*`, the revocation applies to every tenant, and to operator tokens too. */
  tenant: string;
  kind: 'token' | 'subject';
  value: string;
}

export type Revocation = RevocationKey & { author: string; at: number };

/** Stores the revoked tokens and subjects. */
export class RevocationStore {
  constructor(private readonly db: Database) {}

  /** Returns the revocations of all tenants, newest first. */
  list(): Promise<Revocation[]> {
    return this.db.selectFrom('revocations').selectAll().orderBy('at', 'desc').execute();
  }

  /** Returns a checksum that changes when the revocations do, even if the replicas' clocks disagree. */
  async readVersion(): Promise<string> {
    return JSON.stringify(
      await this.db
        .selectFrom('revocations')
        .select(({ fn }) => [
          fn.countAll().as('count'),
          fn.sum((row) => row('at', '%', 1_000_003)).as('times'),
        ])
        .execute(),
    );
  }

  /** Stores a revocation, unless it already exists. Throws a `Refusal` if the tenant has too many. */
  add(revocation: Revocation): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `revocations ${revocation.tenant}`);
      if (
        (await countRows(db.selectFrom('revocations').where('tenant', '=', revocation.tenant))) >=
        MAX_REVOCATIONS
      )
        throw new Refusal(
          'quota_exceeded',
          `A tenant can have at most ${MAX_REVOCATIONS} revocations. Lift those whose tokens have expired.`,
        );
      await db
        .insertInto('revocations')
        .values(revocation)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    });
  }

  /** Returns false if there was no such revocation. */
  async remove({ tenant, kind, value }: RevocationKey): Promise<boolean> {
    const result = await writeStatement(this.db, (db) =>
      db
        .deleteFrom('revocations')
        .where((row) => row.and({ tenant, kind, value }))
        .executeTakeFirst(),
    );
    return result.numDeletedRows > 0;
  }
}
