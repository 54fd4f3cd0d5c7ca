// Sets up the build, the engine and the test programs, then runs the script in the first argument: the benchmark, the
// soak test or the release recorder.
import { installTestPrograms, setUp } from './setup/index.js';
import { run } from './setup/shell.js';

const { engine, baseImage } = await setUp();
installTestPrograms();
run(process.execPath, process.argv.slice(2), {
  stdio: 'inherit',
  env: { DOCKER_HOST: engine, ...process.env, WARROOM_TEST_BASE_IMAGE: baseImage },
});
