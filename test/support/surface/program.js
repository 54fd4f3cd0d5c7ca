import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

/**
 * Bundles a built checkout's CLI into `directory`, with its dependencies left external so that observer.js can
 * instrument them. Returns the bundle's path, and the text of all of Warroom's own code.
 */
export async function bundleOwnCode(root, directory) {
  const { metafile } = await build({
    absWorkingDir: directory,
    entryPoints: [{ in: join(root, 'src/cli/main.ts'), out: 'warroom' }],
    outdir: '.',
    outExtension: { '.js': '.mjs' },
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
    metafile: true,
    // The CLI locates its policies, roomd and the console relative to this URL.
    define: { 'import.meta.url': JSON.stringify(pathToFileURL(join(root, 'dist/warroom.js'))) },
  });
  symlinkSync(join(root, 'node_modules'), join(directory, 'node_modules'));
  const files = [
    ...Object.keys(metafile.outputs).map((name) => join(directory, name)),
    join(root, 'dist/roomd.cjs'),
  ];
  return {
    cli: join(directory, 'warroom.mjs'),
    code: files.map((file) => readFileSync(file, 'utf8')).join('\n'),
  };
}

const findCaptures = (code, pattern) => [...new Set([...code.matchAll(pattern)].map(([, text]) => text))];

/** Returns the snake_case string literals in the code. They include every built-in tool's name and every error code. */
export const findSnakeCaseStrings = (code) => findCaptures(code, /"([a-z]+(?:_[a-z]+)+)"/g);

/**
 * Returns facts about the error codes that clients see, the `_meta` keys and two labels. They come from the code's
 * text, because a running gateway does not list them. A new error code is detected where an error is constructed. A
 * released one counts as present if its string appears anywhere in the code.
 */
export function collectStringFacts(code, released) {
  const constructedCodes = findCaptures(
    code,
    /(?:new (?!Error|WarroomError)\w*(?:Error|Refusal)\d*\(\s*(?:\w+,\s*)?|\bcode: )"([a-z_]+)"/g,
  );
  const remainingReleasedCodes = findCaptures(released.join('\n'), /^error code (\w+):/gm).filter((name) =>
    code.includes(`"${name}"`),
  );
  return [
    ...[...constructedCodes, ...remainingReleasedCodes].map((name) => `error code ${name}: exists`),
    ...findCaptures(code, /"(warroom(?:\/[a-z]+|\.space|\.support))"/g).map((key) => `key ${key}: exists`),
  ];
}
