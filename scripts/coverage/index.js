// `npm run coverage`: runs the tests with counters in the code, and writes coverage/index.html. Arguments go to vitest.
import { spawnSync } from 'node:child_process';
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { installTestPrograms, setUp } from '../setup/index.js';
import { ROOT, run, logStep } from '../setup/shell.js';

const OUTPUT = join(ROOT, 'coverage');
const COUNTS = join(OUTPUT, 'counts');
// These test a separate build of Warroom, which has no counters.
const EXCLUDED = ['compatibility-surface', 'compatibility-upgrade'];

const { engine, baseImage } = await setUp();
installTestPrograms();
rmSync(OUTPUT, { recursive: true, force: true });
mkdirSync(COUNTS, { recursive: true });

const env = {
  DOCKER_HOST: engine,
  ...process.env,
  WARROOM_TEST_BASE_IMAGE: baseImage,
  WARROOM_COVERAGE: COUNTS,
  NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --import ${import.meta.resolve('./save-counts.js')}`,
};
logStep('Testing with coverage');
run(process.execPath, ['scripts/build.js'], { env });
const exclusions = EXCLUDED.map((name) => `--exclude=**/${name}.test.ts`);
const { status } = spawnSync(
  process.execPath,
  ['node_modules/vitest/vitest.mjs', 'run', ...exclusions, ...process.argv.slice(2)],
  { cwd: ROOT, stdio: 'inherit', env },
);
// Do not leave the instrumented build in dist/.
run(process.execPath, ['scripts/build.js']);

// Imported late, because `setUp` may only just have installed its dependencies.
const { writeReports } = await import('./report.js');
writeReports(COUNTS, OUTPUT);
logStep(`The report is in ${join(OUTPUT, 'index.html')}`);
process.exitCode = status ?? 1;
