import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/** A file that ships with Warroom. This module is one folder deep, in `src` and in `dist` alike. */
export function packageFile(path: string): string {
  return fileURLToPath(new URL(`../${path}`, import.meta.url));
}

// The cast is safe: npm installs no package without a version.
export const VERSION = (JSON.parse(readFileSync(packageFile('package.json'), 'utf8')) as { version: string })
  .version;
