// Lists the packages that are bundled into dist/, with their versions and licenses.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const PACKAGE_DIRECTORY = /^.*node_modules\/(@[^/]+\/)?[^/]+/;

function describePackage(directory) {
  const {
    name,
    version,
    license = 'see below',
  } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
  const texts = readdirSync(directory, { withFileTypes: true })
    .filter((entry) => entry.isFile() && /^(licen[cs]e|notice|copying)/i.test(entry.name))
    .map((entry) => readFileSync(join(directory, entry.name), 'utf8').trim());
  return [`=== ${name} ${version} (${license})`, ...texts].join('\n\n');
}

/** `metafile` is esbuild's description of the bundle. */
export function writeLicenses(metafile, file) {
  const directories = new Set(
    Object.keys(metafile.inputs).flatMap((path) => PACKAGE_DIRECTORY.exec(path)?.[0] ?? []),
  );
  writeFileSync(file, `${[...new Set([...directories].map(describePackage))].sort().join('\n\n')}\n`);
}
