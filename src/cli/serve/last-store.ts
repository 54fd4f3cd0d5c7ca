/** Records in the data directory which store the gateway last used, so that a switch to another can be detected. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';

const storeIdentitySchema = z.object({
  instance: z.string(),
  kind: z.enum(['sqlite', 'postgres']),
  /** The file's path, or the database's URL without its credentials. */
  name: z.string(),
});

export type StoreIdentity = z.infer<typeof storeIdentitySchema>;

const LAST_STORE_FILE = 'last-store.json';

/** Returns `undefined` if the record is missing or unreadable. */
export function readLastStore(dataDirectory: string): StoreIdentity | undefined {
  try {
    return storeIdentitySchema.parse(JSON.parse(readFileSync(join(dataDirectory, LAST_STORE_FILE), 'utf8')));
  } catch {
    return undefined;
  }
}

export function writeLastStore(dataDirectory: string, store: StoreIdentity): void {
  try {
    writeFileSync(join(dataDirectory, LAST_STORE_FILE), `${JSON.stringify(store)}\n`);
  } catch {
    // Ignore the error: a gateway on PostgreSQL does not need a data directory, so it may be missing or read-only.
  }
}
