import { sql } from 'kysely';
import { type Database, writeStatement } from '../database.ts';

/** An encrypted secret. */
export interface SecretRecord {
  tenant: string;
  name: string;
  /** The id of the key that encrypted it. */
  keyId: string;
  /** The encrypted value, as base64. */
  sealed: string;
  updatedAt: number;
}

const COLUMNS = ['tenant', 'name', 'key_id as keyId', 'sealed', 'updated_at as updatedAt'] as const;

/** Stores tenants' secrets in encrypted form. `Vault` encrypts and decrypts them. */
export class SecretStore {
  constructor(private readonly db: Database) {}

  list(tenant?: string): Promise<SecretRecord[]> {
    const query = this.db.selectFrom('secrets').select(COLUMNS).orderBy('tenant').orderBy('name');
    return (tenant === undefined ? query : query.where('tenant', '=', tenant)).execute();
  }

  find(tenant: string, names: string[]): Promise<SecretRecord[]> {
    return this.db
      .selectFrom('secrets')
      .select(COLUMNS)
      .where('tenant', '=', tenant)
      .where('name', 'in', names)
      .execute();
  }

  /**
   * Maps each of the tenant's secret names to a version that changes whenever the secret is set. The version is the
   * start of the encrypted value, which is its random nonce.
   */
  async readVersions(tenant: string): Promise<Map<string, string>> {
    const rows = await this.db
      .selectFrom('secrets')
      .select(['name', sql<string>`substr(sealed, 1, 16)`.as('version')])
      .where('tenant', '=', tenant)
      .execute();
    return new Map(rows.map(({ name, version }) => [name, version]));
  }

  async put({ tenant, name, keyId, sealed, updatedAt }: SecretRecord): Promise<void> {
    const columns = { key_id: keyId, sealed, updated_at: updatedAt };
    await writeStatement(this.db, (db) =>
      db
        .insertInto('secrets')
        .values({ tenant, name, ...columns })
        .onConflict((conflict) => conflict.columns(['tenant', 'name']).doUpdateSet(columns))
        .execute(),
    );
  }

  /** Replaces a secret's ciphertext. It does nothing if the secret has been set again since the record was read. */
  async replaceCiphertext(
    { tenant, name, sealed }: SecretRecord,
    replacement: Pick<SecretRecord, 'keyId' | 'sealed'>,
  ): Promise<void> {
    await writeStatement(this.db, (db) =>
      db
        .updateTable('secrets')
        .set({ key_id: replacement.keyId, sealed: replacement.sealed })
        .where((row) => row.and({ tenant, name, sealed }))
        .execute(),
    );
  }

  /** Returns false if there was no such secret. */
  async remove(tenant: string, name: string): Promise<boolean> {
    const result = await writeStatement(this.db, (db) =>
      db
        .deleteFrom('secrets')
        .where((row) => row.and({ tenant, name }))
        .executeTakeFirst(),
    );
    return result.numDeletedRows > 0;
  }
}
