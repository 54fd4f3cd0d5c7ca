// Sets everything up, and runs the benchmark or the soak test that the first argument names.
import { installTestPrograms, setUp } from './setup/index.js';
import { run } from './setup/shell.js';

const { engine, baseImage } = await setUp();
installTestPrograms();
run(process.execPath, process.argv.slice(2), {
  stdio: 'inherit',
  env: { DOCKER_HOST: engine, ...process.env, WARROOM_TEST_BASE_IMAGE: baseImage },
});
