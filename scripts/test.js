// `npm test`: sets everything up, then runs the linter, the type checker and the tests. Arguments go to vitest.
import { installTestPrograms, setUp } from './setup/index.js';
import { run, say } from './setup/shell.js';

const { engine, baseImage } = await setUp();
installTestPrograms();

const tool = (script, ...args) =>
  run(process.execPath, [`node_modules/${script}`, ...args], { stdio: 'inherit', env });
const env = { DOCKER_HOST: engine, ...process.env, WARROOM_TEST_BASE_IMAGE: baseImage };

say('Linting');
tool('eslint/bin/eslint.js', '.');
tool('prettier/bin/prettier.cjs', '--check', '--log-level', 'warn', '.');
say('Checking types');
for (const project of ['.', 'src/console']) tool('typescript/bin/tsc', '--project', project);
say('Testing');
tool('vitest/vitest.mjs', 'run', ...process.argv.slice(2));
