import { existsSync, readdirSync } from 'node:fs';
import { PATH } from './shell.js';

const DEBIAN = '/usr/lib/postgresql';

/** The folder of PostgreSQL's server programs, which Debian keeps off the PATH. */
export function postgresFolder() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : [];
  const folders = [...versions.map((version) => `${DEBIAN}/${version}/bin`), ...PATH.split(':')];
  return folders.find((folder) => existsSync(`${folder}/initdb`));
}
