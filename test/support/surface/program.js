import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

/**
 * Bundles a built checkout's command line into `folder` without its dependencies, so that the observer can watch them.
 * Returns its path, and the text of all of Warroom's own code.
 */
export async function bundleOwnCode(root, folder) {
  const { metafile } = await build({
    absWorkingDir: folder,
    entryPoints: [{ in: join(root, 'src/cli/main.ts'), out: 'warroom' }],
    outdir: '.',
    outExtension: { '.js': '.mjs' },
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
    metafile: true,
    // The program finds its policies, roomd and the console beside this file.
    define: { 'import.meta.url': JSON.stringify(pathToFileURL(join(root, 'dist/warroom.js'))) },
  });
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const files = [
    ...Object.keys(metafile.outputs).map((name) => join(folder, name)),
    join(root, 'dist/roomd.cjs'),
  ];
  return {
    cli: join(folder, 'warroom.mjs'),
    code: files.map((file) => readFileSync(file, 'utf8')).join('\n'),
  };
}

const captures = (code, pattern) => [...new Set([...code.matchAll(pattern)].map(([, text]) => text))];

/** Returns the strings in snake case, among which are the names of all built-in tools and error codes. */
export const snakeCaseStrings = (code) => captures(code, /"([a-z]+(?:_[a-z]+)+)"/g);

/**
 * Lists the error codes that clients see, `_meta` keys and two labels, which no running gateway lists.
 * A new code is found where an error is made. A released one counts wherever the code still has the string.
 */
export function stringFacts(code, released) {
  const made = captures(
    code,
    /(?:new (?!Error|WarroomError)\w*(?:Error|Refusal)\d*\(\s*(?:\w+,\s*)?|\bcode: )"([a-z_]+)"/g,
  );
  const kept = captures(released.join('\n'), /^error code (\w+):/gm).filter((name) =>
    code.includes(`"${name}"`),
  );
  return [
    ...[...made, ...kept].map((name) => `error code ${name}: exists`),
    ...captures(code, /"(warroom(?:\/[a-z]+|\.space|\.support))"/g).map((key) => `key ${key}: exists`),
  ];
}
