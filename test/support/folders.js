import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { tempFolder } from './fixtures.js';

/** Writes `{ path: content }` into a directory, and returns it. Content other than a string or Buffer becomes JSON. */
export function writeFiles(folder, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(
      join(folder, path),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return folder;
}

/** Creates a temporary directory with these files, which is removed when the current test ends. */
export const folderWith = (files) => writeFiles(tempFolder(), files);
