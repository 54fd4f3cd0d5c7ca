// Adds Istanbul's counters to the files of src/. The gateway's bundle and the unit tests get the same counters, so
// their counts can be added up. roomd and the console are left out, because they run in a container and a browser.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInstrumenter } from 'istanbul-lib-instrument';
import { ROOT } from '../setup/shell.js';

const SOURCE = join(ROOT, 'src/');
const instrumenter = createInstrumenter({ esModules: true, compact: false, parserPlugins: ['typescript'] });

export const isMeasured = (file) =>
  file.startsWith(SOURCE) && file.endsWith('.ts') && !/^(roomd|console)\//.test(file.slice(SOURCE.length));

/** Returns the instrumented code, and the file's coverage with every count at zero. */
export function instrument(file) {
  const code = instrumenter.instrumentSync(readFileSync(file, 'utf8'), file);
  return { code, coverage: instrumenter.lastFileCoverage() };
}

export const esbuildPlugin = {
  name: 'coverage',
  setup(build) {
    build.onLoad({ filter: /\.ts$/ }, ({ path }) =>
      isMeasured(path) ? { contents: instrument(path).code, loader: 'ts' } : undefined,
    );
  },
};

export const vitePlugin = {
  name: 'coverage',
  enforce: 'pre',
  load: (file) => (isMeasured(file) ? instrument(file).code : undefined),
};
