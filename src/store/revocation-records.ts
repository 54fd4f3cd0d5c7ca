import { Refusal } from '../errors.ts';
import { countOf } from './bounds.ts';
import { type Database, takeTurns, write, writeOne } from './database.ts';

const MAX_REVOCATIONS = 10_000;

export interface Revoked {
  /** `*` is every tenant, and operators too. */
  tenant: string;
  kind: 'token' | 'subject';
  value: string;
}

export type Revocation = Revoked & { author: string; at: number };

export class RevocationRecords {
  constructor(private readonly db: Database) {}

  all(): Promise<Revocation[]> {
    return this.db.selectFrom('revocations').selectAll().orderBy('at', 'desc').execute();
  }

  /** Changes when the list does, whatever the replicas' clocks say. */
  async version(): Promise<string> {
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

  add(revocation: Revocation): Promise<void> {
    return write(this.db, async (db) => {
      await takeTurns(db, `revocations ${revocation.tenant}`);
      if (
        (await countOf(db.selectFrom('revocations').where('tenant', '=', revocation.tenant))) >=
        MAX_REVOCATIONS
      )
        throw new Refusal(
          'quota_exceeded',
          `A tenant has ${MAX_REVOCATIONS} revocations at most. Lift those of tokens that have expired.`,
        );
      await db
        .insertInto('revocations')
        .values(revocation)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    });
  }

  async remove({ tenant, kind, value }: Revoked): Promise<boolean> {
    const result = await writeOne(this.db, (db) =>
      db
        .deleteFrom('revocations')
        .where((row) => row.and({ tenant, kind, value }))
        .executeTakeFirst(),
    );
    return result.numDeletedRows > 0;
  }
}
