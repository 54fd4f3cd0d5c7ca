import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { messageOf, WarroomError } from '../errors.ts';
import { UsageError } from './options.ts';

export function keyFile(data: string): string {
  return resolve(data, 'signing-key.pem');
}

export function storeFile({ data, database }: { data: string; database?: string }): string {
  if (database === undefined) return resolve(data, 'warroom.db');
  const path = /^sqlite:(?:\/\/)?(.+)$/.exec(database)?.[1];
  // The URL is not repeated, since it may hold a password.
  if (!path) throw new UsageError('--database takes sqlite:PATH. This release has no other store.');
  return resolve(path);
}

export function ensureDataFolder(data: string): void {
  try {
    const made = mkdirSync(data, { recursive: true, mode: 0o700 });
    // The folder holds a private key, and is often made inside a project.
    if (made !== undefined) writeFileSync(join(data, '.gitignore'), '*\n');
  } catch (cause) {
    throw new WarroomError('invalid_settings', `Cannot make the data folder ${data}: ${messageOf(cause)}.`, {
      cause,
    });
  }
}
