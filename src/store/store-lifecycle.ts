import { WarroomError } from '../errors.ts';
import { findTablesWithData, readSettings } from './introspection.ts';
import { type Database, writeStatement } from './database.ts';

/** The name of a setting that a store has from its creation until a gateway starts on it. Earlier releases omit it. */
export const NEVER_SERVED_SETTING = 'never served';
/** The name of a setting that marks a PostgreSQL copy whose SQLite file was put back in service. */
export const REVERTED_SETTING = 'reverted to SQLite';

/** Tracks whether a store has been in use, so that a gateway can tell a restart from a switch to a different store. */
export class StoreLifecycle {
  constructor(private readonly db: Database) {}

  /**
   * Returns whether no gateway has ever started on the store. It also checks for rooms, because an earlier release
   * serves a store without removing the setting.
   */
  async isNew(): Promise<boolean> {
    if (!(await readSettings(this.db)).has(NEVER_SERVED_SETTING)) return false;
    return (await findTablesWithData(this.db, ['rooms'])).length === 0;
  }

  /** Returns whether this is a PostgreSQL copy that `warroom store revert` took out of service. */
  async isReverted(): Promise<boolean> {
    return (await readSettings(this.db)).has(REVERTED_SETTING);
  }

  /** Returns whether the store has no user data. These three tables suffice, because every call is audited. */
  async isEmpty(): Promise<boolean> {
    return (await findTablesWithData(this.db, ['rooms', 'audit', 'secrets'])).length === 0;
  }

  /**
   * Records that a gateway has started on the store. Throws if `warroom store move` has replaced the store since the
   * gateway read its `instance` id.
   */
  async markServed(instance: string): Promise<void> {
    if ((await readSettings(this.db)).get('instance') !== instance)
      throw new WarroomError(
        'store_changed',
        'A store was moved into the database during startup. Start the gateway again.',
      );
    await writeStatement(this.db, (db) =>
      db.deleteFrom('settings').where('name', 'in', [NEVER_SERVED_SETTING, REVERTED_SETTING]).execute(),
    );
  }
}
