/** The data folder remembers which store was last served from it, so that a switch to another can be noticed. */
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
    // A gateway on PostgreSQL needs no data folder, and may have one that is read-only.
  }
}
