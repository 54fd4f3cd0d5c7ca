import { existsSync, readdirSync } from 'node:fs';
import { PATH } from './shell.js';

const DEBIAN_INSTALL_ROOT = '/usr/lib/postgresql';

/** Finds the directory of PostgreSQL's server programs, which Debian does not put on the PATH. */
export function findPostgresBinDirectory() {
  const versions = existsSync(DEBIAN_INSTALL_ROOT)
    ? readdirSync(DEBIAN_INSTALL_ROOT).sort((a, b) => b - a)
    : [];
  const directories = [
    ...versions.map((version) => `${DEBIAN_INSTALL_ROOT}/${version}/bin`),
    ...PATH.split(':'),
  ];
  return directories.find((directory) => existsSync(`${directory}/initdb`));
}
