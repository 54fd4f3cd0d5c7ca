import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { EmbeddedIssuer } from '../auth/embedded-issuer.ts';
import { getErrorMessage, WarroomError } from '../errors.ts';
import { DEFAULT_DATA_DIRECTORY } from '../app/settings.ts';
import { isPostgresUrl } from '../store/drivers/postgres-url.ts';
import { UsageError } from './options.ts';

export function resolveSigningKeyPath({ data, signingKey }: { data: string; signingKey?: string }): string {
  return signingKey === undefined ? resolve(data, 'signing-key.pem') : resolve(signingKey);
}

export function resolveVaultKeyPath({ data, vaultKey }: { data: string; vaultKey?: string }): string {
  return vaultKey === undefined ? resolve(data, 'vault-key') : resolve(vaultKey);
}

/**
 * Opens the issuer of the gateway's own tokens. A missing signing key is created only in the data directory. A missing
 * `--signing-key` file is an error, because it indicates a mistake such as a Secret that is not mounted.
 */
export function openIssuer(options: { data: string; signingKey?: string }): EmbeddedIssuer {
  const file = resolveSigningKeyPath(options);
  if (options.signingKey === undefined) ensureDataDirectory(options.data);
  else if (!existsSync(file)) throw new WarroomError('invalid_key', `There is no signing key at ${file}.`);
  return EmbeddedIssuer.open(file);
}

/** Returns the path of the SQLite file, or the URL of the PostgreSQL database. */
export function resolveStoreLocation({ data, database }: { data: string; database?: string }): string {
  if (database === undefined) return resolve(data, 'warroom.db');
  if (isPostgresUrl(database)) return database;
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(database)?.[1];
  // The message omits the URL, because it may contain a password.
  if (!path) throw new UsageError('--database takes sqlite:PATH or postgres://USER:PASSWORD@HOST/NAME.');
  return resolve(path);
}

export function ensureDataDirectory(directory: string): void {
  try {
    const createdPath = mkdirSync(directory, { recursive: true, mode: 0o700 });
    // The directory contains a private key and is often inside a project, so keep it out of git. If it exists but is
    // empty, it may be a placeholder that "warroom stdio" created.
    if (
      createdPath !== undefined ||
      (basename(directory) === DEFAULT_DATA_DIRECTORY && readdirSync(directory).length === 0)
    )
      writeFileSync(join(directory, '.gitignore'), '*\n');
  } catch (cause) {
    throw new WarroomError(
      'invalid_settings',
      `Cannot create the data directory ${directory}: ${getErrorMessage(cause)}.`,
      {
        cause,
      },
    );
  }
}
