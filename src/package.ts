import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/**
 * Returns the absolute path of a file in Warroom's npm package. It relies on this module being one directory below the
 * package's root, both in `src` and in `dist`.
 */
export function resolvePackageFile(path: string): string {
  return fileURLToPath(new URL(`../${path}`, import.meta.url));
}

// The cast is safe, because npm does not install a package that has no version.
export const VERSION = (
  JSON.parse(readFileSync(resolvePackageFile('package.json'), 'utf8')) as { version: string }
).version;
