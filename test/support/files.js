import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createTempDirectory } from './fixtures.js';

/** Writes `{ path: content }` into a directory, and returns it. Content other than a string or Buffer becomes JSON. */
export function writeFiles(directory, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    writeFileSync(
      join(directory, path),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return directory;
}

/** Creates a temporary directory with these files, which is removed when the current test ends. */
export const createDirectoryWith = (files) => writeFiles(createTempDirectory(), files);
