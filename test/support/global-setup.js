import { execFileSync } from 'node:child_process';
import { CLI } from '../../scripts/setup/shell.js';
import { connectDocker, importBusybox } from './engines/docker.js';
import { buildToolsImage } from './engines/tools-image.js';

/** Runs once before the integration tests. Finds the Docker engine, and builds the images that the tests use. */
export default async function setup() {
  const runCli = (...args) =>
    execFileSync(process.execPath, [CLI, ...args], {
      encoding: 'utf8',
      stdio: ['ignore', 'pipe', 'inherit'],
    });
  try {
    process.env.DOCKER_HOST = JSON.parse(runCli('engine')).url;
  } catch (cause) {
    throw new Error('The integration tests need a build and a Docker engine. "npm test" sets up both.', {
      cause,
    });
  }
  process.env.WARROOM_TEST_BASE_IMAGE ??= runCli('image', 'base').trim();
  process.env.WARROOM_TEST_TOOLS_IMAGE = await buildToolsImage(process.env.WARROOM_TEST_BASE_IMAGE);
  await importBusybox(connectDocker());
}
