import { WarroomError } from '../errors.ts';
import { findFilledTables, readSettings } from './contents.ts';
import { type Database, writeOne } from './database.ts';

/** A store has this setting from its creation until a gateway has started on it. Stores of earlier releases lack it. */
export const NEVER_SERVED = 'never served';
/** The copy of a moved store has this setting once the SQLite file is back in service. */
export const REVERTED = 'reverted to SQLite';

/** Says whether a store has been in use, which tells a restart from a switch to another store. */
export class UsageRecords {
  constructor(private readonly db: Database) {}

  /** Whether no gateway has started on it. An earlier release leaves the setting in place, so rooms count as well. */
  async isNew(): Promise<boolean> {
    if (!(await readSettings(this.db)).has(NEVER_SERVED)) return false;
    return (await findFilledTables(this.db, ['rooms'])).length === 0;
  }

  async isReverted(): Promise<boolean> {
    return (await readSettings(this.db)).has(REVERTED);
  }

  /** Every call leaves an audit record, so these tables are enough to look at. */
  async isEmpty(): Promise<boolean> {
    return (await findFilledTables(this.db, ['rooms', 'audit', 'secrets'])).length === 0;
  }

  /** Throws where a move has replaced the store since it was opened as `instance`. */
  async markServed(instance: string): Promise<void> {
    if ((await readSettings(this.db)).get('instance') !== instance)
      throw new WarroomError('store_changed', 'A store was moved into the database just now. Start again.');
    await writeOne(this.db, (db) =>
      db.deleteFrom('settings').where('name', 'in', [NEVER_SERVED, REVERTED]).execute(),
    );
  }
}
