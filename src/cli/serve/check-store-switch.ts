/** Prevents a gateway from starting on an empty store by mistake, while its rooms are in another store. */
import { existsSync, realpathSync } from 'node:fs';
import type { ServeOptions } from '../../app/settings.ts';
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { withDatabase } from '../../store/drivers/connect.ts';
import { findTablesWithData } from '../../store/introspection.ts';
import { readMoveMarker } from '../../store/sqlite-to-postgres/move-marker.ts';
import type { Store } from '../../store/store.ts';
import { resolveStoreLocation } from '../data-directory.ts';
import { readLastStore, type StoreIdentity } from './last-store.ts';
import type { ConnectedEngine } from '../../app/open-engine.ts';

const START_EMPTY_HINT =
  'To start without that data on purpose, pass --start-empty once (Helm: database.startEmpty=true).';

/** Evidence that this installation has data in another store. */
interface OtherStoreEvidence {
  /** Tells the user what was found, and how to keep that data. */
  explanation: string;
  /** The other store is the one that the gateway last used with this data directory. */
  wasLastUsed?: boolean;
  /** The other store's data was moved to PostgreSQL, so it matters only to a gateway that starts on a new store. */
  wasMoved?: boolean;
  /** The evidence is logged as a warning, but never prevents the start. */
  isWarningOnly?: boolean;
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
  { lifecycle }: Store,
  { findOtherInstances }: ConnectedEngine,
): Promise<string[]> {
  if (!options.startEmpty && (await lifecycle.isReverted()))
    throw new WarroomError(
      'store_changed',
      `The store ${current.name} was reverted to SQLite, so it is missing all later changes. Serve the SQLite store, ` +
        `or move it into an empty database. ${START_EMPTY_HINT}`,
    );
  const isNew = await lifecycle.isNew();
  const instances = await findOtherInstances?.().catch((error: unknown) => {
    if (isNew && !options.startEmpty) throw error;
  });
  const evidence = [
    ...(await findStoresInDataDirectory(options.data, current)),
    ...(instances ?? []).map((instance) => describeInstance(instance, current)),
  ];
  const blockers = evidence.filter(({ isWarningOnly }) => !isWarningOnly);
  const isSwitch = isNew
    ? blockers.length > 0
    : blockers.some((item) => item.wasLastUsed) && (await lifecycle.isEmpty());
  if (!isSwitch || options.startEmpty)
    return evidence.flatMap((item) => (item.wasMoved ? [] : item.explanation));
  const lines = [
    `The store ${current.name} has no rooms, and this installation has another store. Every room would be empty, so the gateway does not start.`,
    ...evidence.map(({ explanation }) => explanation),
    START_EMPTY_HINT,
  ];
  throw new WarroomError('store_changed', lines.join('\n'));
}

async function findStoresInDataDirectory(
  dataDirectory: string,
  current: StoreIdentity,
): Promise<OtherStoreEvidence[]> {
  const lastStore = readLastStore(dataDirectory);
  const previousStore = lastStore?.instance === current.instance ? undefined : lastStore;
  const evidence: OtherStoreEvidence[] = [];
  if (previousStore?.kind === 'postgres')
    evidence.push({
      explanation: `The last gateway with this data directory served another store, at ${previousStore.name}. To keep its rooms, pass that database as --database, or restore its backup.`,
      wasLastUsed: true,
      // Scripts often reuse a data directory for its keys, and name a new database on purpose.
      isWarningOnly: current.kind === 'postgres',
    });
  for (const file of new Set([
    resolveStoreLocation({ data: dataDirectory }),
    ...(previousStore?.kind === 'sqlite' ? [previousStore.name] : []),
  ])) {
    // Skip the gateway's own file, because opening and closing it again would release the gateway's locks on it.
    if (!existsSync(file) || (current.kind === 'sqlite' && realpathSync(file) === realpathSync(current.name)))
      continue;
    const fileEvidence = await inspectSqliteFile(file, current).catch((error: unknown) => ({
      explanation: `${file} may hold data, and cannot be read: ${getErrorMessage(error)}.`,
    }));
    if (fileEvidence) evidence.push({ ...fileEvidence, wasLastUsed: file === previousStore?.name });
  }
  return evidence;
}

/** Returns `undefined` if the SQLite file has no data and no record of a move. */
function inspectSqliteFile(file: string, current: StoreIdentity): Promise<OtherStoreEvidence | undefined> {
  return withDatabase(file, async (db): Promise<OtherStoreEvidence | undefined> => {
    const marker = await readMoveMarker(db);
    if (marker?.state === 'done')
      return {
        explanation: `${file} was moved to ${marker.target}. Pass that as --database.`,
        wasMoved: true,
      };
    if (!marker && (await findTablesWithData(db)).length === 0) return undefined;
    const advice =
      current.kind === 'postgres'
        ? `stop every gateway and run "warroom store move --file ${file} --database URL"`
        : `pass --database sqlite:${file}`;
    return { explanation: `The SQLite store ${file} holds data that is not served. To keep it, ${advice}.` };
  });
}

function describeInstance(instance: string, current: StoreIdentity): OtherStoreEvidence {
  const moveHint =
    ' If that is SQLite, move it: set database.moveFromSqlite=true in Helm, or run "warroom store move".';
  return {
    explanation:
      `The rooms’ namespace holds workspaces of another store, with the label warroom.instance=${instance}. ` +
      `To keep them, go back to the database that the gateway had.${current.kind === 'postgres' ? moveHint : ''}`,
  };
}
