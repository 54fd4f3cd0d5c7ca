/** Records in the data directory which store the gateway last used, so that a switch to another can be detected. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';

const lastStore = z.object({
  instance: z.string(),
  kind: z.enum(['sqlite', 'postgres']),
  /** The file's path, or the database's URL without its credentials. */
  name: z.string(),
});

export type StoreIdentity = z.infer<typeof lastStore>;

const FILE = 'last-store.json';

/** Returns `undefined` if the record is missing or unreadable. */
export function readLastStore(data: string): StoreIdentity | undefined {
  try {
    return lastStore.parse(JSON.parse(readFileSync(join(data, FILE), 'utf8')));
  } catch {
    return undefined;
  }
}

export function writeLastStore(data: string, store: StoreIdentity): void {
  try {
    writeFileSync(join(data, FILE), `${JSON.stringify(store)}\n`);
  } catch {
    // Ignore the error: a gateway on PostgreSQL does not need a data directory, so it may be missing or read-only.
  }
}
