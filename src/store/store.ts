import { randomBytes } from 'node:crypto';
import { Kysely, Migrator } from 'kysely';
import { messageOf, WarroomError } from '../errors.ts';
import { addAuditRecords, type AuditRecord, AuditRecords } from './audit-records.ts';
import { type Database, write } from './database.ts';
import { MIGRATIONS } from './migrations.ts';
import { type Ending, endOperations, OperationRecords } from './operation-records.ts';
import { RoomRecords } from './room-records.ts';
import { sqliteDialect } from './sqlite.ts';
import type { Tables } from './tables.ts';

export class Store {
  readonly rooms: RoomRecords;
  readonly operations: OperationRecords;
  readonly audit: AuditRecords;

  private constructor(
    private readonly db: Database,
    /** Tells this store's containers and workspaces from those of other gateways on the same engine. */
    readonly instance: string,
  ) {
    this.rooms = new RoomRecords(db);
    this.operations = new OperationRecords(db);
    this.audit = new AuditRecords(db);
  }

  /** With `migrate` off, the store is only read, and may belong to a running gateway. */
  static async open(file: string, { migrate = true } = {}): Promise<Store> {
    let db: Database | undefined;
    try {
      db = new Kysely<Tables>({ dialect: sqliteDialect(file) });
      if (migrate) await bringUpToDate(db);
      const instance = db.selectFrom('settings').select('value').where('name', '=', 'instance');
      return new Store(db, (await instance.executeTakeFirstOrThrow()).value);
    } catch (cause) {
      await db?.destroy();
      throw new WarroomError('store_unavailable', `Cannot open the store ${file}: ${messageOf(cause)}.`, {
        cause,
      });
    }
  }

  /** An operation's end and its audit record are stored together or not at all. */
  record(endings: Ending[], records: AuditRecord[]): Promise<void> {
    return write(this.db, async (transaction) => {
      await endOperations(transaction, endings);
      await addAuditRecords(transaction, records);
    });
  }

  /** Resolves if the store can be written. */
  async ping(): Promise<void> {
    await write(this.db, (transaction) => transaction.selectFrom('settings').select('name').execute());
  }

  close(): Promise<void> {
    return this.db.destroy();
  }
}

async function bringUpToDate(db: Database): Promise<void> {
  const migrator = new Migrator({ db, provider: { getMigrations: () => Promise.resolve(MIGRATIONS) } });
  const { error } = await migrator.migrateToLatest();
  if (error) {
    const later = messageOf(error).includes('is missing');
    throw new Error(
      later ? 'a later release of Warroom wrote it. Upgrade, or restore a backup' : messageOf(error),
    );
  }
  await write(db, (transaction) =>
    transaction
      .insertInto('settings')
      .values({ name: 'instance', value: randomBytes(6).toString('hex') })
      .onConflict((conflict) => conflict.doNothing())
      .execute(),
  );
}
