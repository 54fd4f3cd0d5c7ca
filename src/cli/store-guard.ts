/** Prevents a gateway from starting on an empty store by mistake, while its rooms are in another store. */
import { existsSync, realpathSync } from 'node:fs';
import type { ServeOptions } from '../app/settings.ts';
import { messageOf, WarroomError } from '../errors.ts';
import { withDatabase } from '../store/connect.ts';
import { findFilledTables } from '../store/contents.ts';
import { readMoveMarker } from '../store/move-marker.ts';
import type { Store } from '../store/store.ts';
import { storePlace } from './data-folder.ts';
import { readLastStore, type StoreIdentity } from './last-store.ts';
import type { OpenEngine } from '../app/open-engine.ts';

const START_EMPTY =
  'To start without that data on purpose, pass --start-empty once (Helm: database.startEmpty=true).';

/** Evidence that this installation has data in another store. */
interface OtherStore {
  /** Tells the user what was found, and how to keep that data. */
  explanation: string;
  /** The other store is the one that the gateway last used with this data directory. */
  servedLast?: boolean;
  /** The other store's data was moved to PostgreSQL, so it matters only to a gateway that starts on a new store. */
  moved?: boolean;
  /** The evidence is logged as a warning, but never prevents the start. */
  harmless?: boolean;
}

/**
 * Returns a warning for each other store that seems to have this installation's data. Unless `--start-empty` is set,
 * it throws a `store_changed` error if:
 *
 * - the current store is new, and there is evidence of another store;
 * - the current store is empty, and the gateway last used another store; or
 * - the move into the current store was reverted.
 */
export async function checkStoreSwitch(
  options: Pick<ServeOptions, 'data' | 'startEmpty'>,
  current: StoreIdentity,
  { usage }: Store,
  { findOtherInstances }: OpenEngine,
): Promise<string[]> {
  if (!options.startEmpty && (await usage.isReverted()))
    throw new WarroomError(
      'store_changed',
      `The store ${current.name} was reverted to SQLite, so it is missing all later changes. Serve the SQLite store, ` +
        `or move it into an empty database. ${START_EMPTY}`,
    );
  const isNew = await usage.isNew();
  const instances = await findOtherInstances?.().catch((error: unknown) => {
    if (isNew && !options.startEmpty) throw error;
  });
  const others = [
    ...(await findInDataFolder(options.data, current)),
    ...(instances ?? []).map((instance) => describeInstance(instance, current)),
  ];
  const objections = others.filter(({ harmless }) => !harmless);
  const isSwitch = isNew
    ? objections.length > 0
    : objections.some((each) => each.servedLast) && (await usage.isEmpty());
  if (!isSwitch || options.startEmpty) return others.flatMap((each) => (each.moved ? [] : each.explanation));
  const lines = [
    `The store ${current.name} has no rooms, and this installation has another store. Every room would be empty, so the gateway does not start.`,
    ...others.map(({ explanation }) => explanation),
    START_EMPTY,
  ];
  throw new WarroomError('store_changed', lines.join('\n'));
}

async function findInDataFolder(data: string, current: StoreIdentity): Promise<OtherStore[]> {
  const last = readLastStore(data);
  const left = last?.instance === current.instance ? undefined : last;
  const others: OtherStore[] = [];
  if (left?.kind === 'postgres')
    others.push({
      explanation: `The last gateway with this data directory served another store, at ${left.name}. To keep its rooms, pass that database as --database, or restore its backup.`,
      servedLast: true,
      // Scripts often reuse a data directory for its keys, and name a new database on purpose.
      harmless: current.kind === 'postgres',
    });
  for (const file of new Set([storePlace({ data }), ...(left?.kind === 'sqlite' ? [left.name] : [])])) {
    // Skip the gateway's own file, because opening and closing it again would release the gateway's locks on it.
    if (!existsSync(file) || (current.kind === 'sqlite' && realpathSync(file) === realpathSync(current.name)))
      continue;
    const found = await describeFile(file, current).catch((error: unknown) => ({
      explanation: `${file} may hold data, and cannot be read: ${messageOf(error)}.`,
    }));
    if (found) others.push({ ...found, servedLast: file === left?.name });
  }
  return others;
}

/** Returns `undefined` if the SQLite file has no data and no record of a move. */
function describeFile(file: string, current: StoreIdentity): Promise<OtherStore | undefined> {
  return withDatabase(file, async (db): Promise<OtherStore | undefined> => {
    const marker = await readMoveMarker(db);
    if (marker?.state === 'done')
      return { explanation: `${file} was moved to ${marker.target}. Pass that as --database.`, moved: true };
    if (!marker && (await findFilledTables(db)).length === 0) return undefined;
    const keep =
      current.kind === 'postgres'
        ? `stop every gateway and run "warroom store move --file ${file} --database URL"`
        : `pass --database sqlite:${file}`;
    return { explanation: `The SQLite store ${file} holds data that is not served. To keep it, ${keep}.` };
  });
}

function describeInstance(instance: string, current: StoreIdentity): OtherStore {
  const move =
    ' If that is SQLite, move it: set database.moveFromSqlite=true in Helm, or run "warroom store move".';
  return {
    explanation:
      `The rooms’ namespace holds workspaces of another store, with the label warroom.instance=${instance}. ` +
      `To keep them, go back to the database that the gateway had.${current.kind === 'postgres' ? move : ''}`,
  };
}
