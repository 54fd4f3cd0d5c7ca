import { existsSync, readdirSync } from 'node:fs';
import { PATH } from './shell.js';

const DEBIAN = '/usr/lib/postgresql';

/** Finds the directory of PostgreSQL's server programs, which Debian does not put on the PATH. */
export function postgresFolder() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : [];
  const folders = [...versions.map((version) => `${DEBIAN}/${version}/bin`), ...PATH.split(':')];
  return folders.find((folder) => existsSync(`${folder}/initdb`));
}
