/**
 * Marks a SQLite store that was moved to PostgreSQL, so that no gateway serves it. The file has the same instance id
 * as its copy. A gateway that served it would therefore remove the containers, and later the workspaces, of rooms
 * that exist only in the copy.
 */
import { sql } from 'kysely';
import { readSettings } from '../introspection.ts';
import type { Database } from '../database.ts';

/** Records in a SQLite store that it was moved, and to which database. */
export interface MoveMarker {
  /** The state is `pending` from just before the copy is committed until just after. */
  state: 'pending' | 'done';
  /** The PostgreSQL database's URL, without its credentials. */
  target: string;
}

const SETTING_NAMES = { pending: 'moving to', done: 'moved to' };
/**
 * The marker includes this fake migration, because every release refuses a store that has an unknown migration. That
 * also stops releases that know nothing about moves.
 */
const MARKER_MIGRATION = 'moved-to-postgresql';

export async function readMoveMarker(db: Database): Promise<MoveMarker | undefined> {
  const settings = await readSettings(db);
  for (const state of ['pending', 'done'] as const) {
    const target = settings.get(SETTING_NAMES[state]);
    if (target !== undefined) return { state, target };
  }
  return undefined;
}

export async function writeMoveMarker(transaction: Database, { state, target }: MoveMarker): Promise<void> {
  await clearMoveMarker(transaction);
  await transaction.insertInto('settings').values({ name: SETTING_NAMES[state], value: target }).execute();
  await sql`insert into kysely_migration values (${MARKER_MIGRATION}, ${new Date().toISOString()})`.execute(
    transaction,
  );
}

export async function clearMoveMarker(transaction: Database): Promise<void> {
  await transaction.deleteFrom('settings').where('name', 'in', Object.values(SETTING_NAMES)).execute();
  await sql`delete from kysely_migration where name = ${MARKER_MIGRATION}`.execute(transaction);
}

export async function assertNotMoved(db: Database): Promise<void> {
  const marker = await readMoveMarker(db);
  if (!marker) return;
  const explanation =
    marker.state === 'done'
      ? `it was moved to ${marker.target}. Pass that database as --database`
      : `its move to ${marker.target} was interrupted. Run "warroom store move" again`;
  throw new Error(
    `${explanation}. To go back to the file as it was before the move, stop every replica and run "warroom store revert" (Helm: database.revertToSqlite=true)`,
  );
}
