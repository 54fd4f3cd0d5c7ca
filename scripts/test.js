// `npm test`: sets everything up, and runs the linter, the type checker and the tests. Arguments go to vitest.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { installDependencies, installTestPrograms, setUp } from './setup/index.js';
import { fail, ROOT, run, logStep } from './setup/shell.js';

const CHECKS = [
  ['eslint/bin/eslint.js', '.'],
  ['prettier/bin/prettier.cjs', '--check', '--log-level', 'warn', '.'],
  ['typescript/bin/tsc'],
  ['typescript/bin/tsc', '--project', 'src/console'],
];

installDependencies();
// These need no engine, and run while one is set up.
logStep('Linting and checking types');
const checks = CHECKS.map(([script, ...args]) =>
  once(spawn(process.execPath, [`node_modules/${script}`, ...args], { cwd: ROOT, stdio: 'inherit' }), 'exit'),
);
const { engine, baseImage } = await setUp();
installTestPrograms();
const failed = (await Promise.all(checks)).findIndex(([code]) => code !== 0);
if (failed >= 0) fail(`${CHECKS[failed].join(' ')} failed.`);

logStep('Testing');
const env = { DOCKER_HOST: engine, ...process.env, WARROOM_TEST_BASE_IMAGE: baseImage };
run(process.execPath, ['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)], {
  stdio: 'inherit',
  env,
});
