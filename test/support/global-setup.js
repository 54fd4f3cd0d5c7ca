import { execFileSync } from 'node:child_process';
import { CLI } from '../../scripts/setup/shell.js';
import { connectDocker, importBusybox } from './docker.js';
import { toolsImage } from './tools-image.js';

/** Runs once before the integration tests. Finds the Docker engine, and builds the images that the tests use. */
export default async function setup() {
  const warroom = (...args) =>
    execFileSync(process.execPath, [CLI, ...args], {
      encoding: 'utf8',
      stdio: ['ignore', 'pipe', 'inherit'],
    });
  try {
    process.env.DOCKER_HOST = JSON.parse(warroom('engine')).url;
  } catch (cause) {
    throw new Error('The integration tests need a build and a Docker engine. "npm test" sets up both.', {
      cause,
    });
  }
  process.env.WARROOM_TEST_BASE_IMAGE ??= warroom('image', 'base').trim();
  process.env.WARROOM_TEST_TOOLS_IMAGE = await toolsImage(process.env.WARROOM_TEST_BASE_IMAGE);
  await importBusybox(connectDocker());
}
