import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { EmbeddedIssuer } from '../auth/embedded-issuer.ts';
import { messageOf, WarroomError } from '../errors.ts';
import { isPostgresUrl } from '../store/place.ts';
import { DATA_FOLDER, UsageError } from './options.ts';

export function keyFile({ data, signingKey }: { data: string; signingKey?: string }): string {
  return signingKey === undefined ? resolve(data, 'signing-key.pem') : resolve(signingKey);
}

export function vaultKeyFile({ data, vaultKey }: { data: string; vaultKey?: string }): string {
  return vaultKey === undefined ? resolve(data, 'vault-key') : resolve(vaultKey);
}

/** A key is made only in the data folder. One that is named and missing is a mistake, such as a secret that is not mounted. */
export function openIssuer(options: { data: string; signingKey?: string }): EmbeddedIssuer {
  const file = keyFile(options);
  if (options.signingKey === undefined) ensureDataFolder(options.data);
  else if (!existsSync(file)) throw new WarroomError('invalid_key', `There is no signing key at ${file}.`);
  return EmbeddedIssuer.open(file);
}

/** A SQLite file, or the URL of a PostgreSQL database. */
export function storePlace({ data, database }: { data: string; database?: string }): string {
  if (database === undefined) return resolve(data, 'warroom.db');
  if (isPostgresUrl(database)) return database;
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(database)?.[1];
  // The URL is not repeated, since it may hold a password.
  if (!path) throw new UsageError('--database takes sqlite:PATH or postgres://USER:PASSWORD@HOST/NAME.');
  return resolve(path);
}

export function ensureDataFolder(data: string): void {
  try {
    const made = mkdirSync(data, { recursive: true, mode: 0o700 });
    // The folder holds a private key, and is often made inside a project, where "warroom stdio" may hold its place.
    if (made !== undefined || (basename(data) === DATA_FOLDER && readdirSync(data).length === 0))
      writeFileSync(join(data, '.gitignore'), '*\n');
  } catch (cause) {
    throw new WarroomError('invalid_settings', `Cannot make the data folder ${data}: ${messageOf(cause)}.`, {
      cause,
    });
  }
}
