// The three baselines that Warroom is compared with. docs/reference/performance.md calls them A, B and C.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { connect } from '../test/support/clients/room-client.js';
import { connectDocker } from '../test/support/engines/docker.js';
import { echo, expectHello } from './harness.js';

const docker = connectDocker();
const Image = process.env.WARROOM_TEST_BASE_IMAGE;
/** Reads a command's output, which arrives as a single frame after Docker's 8-byte header. */
const readOutput = async (stream) => (await buffer(stream)).toString('utf8', 8);

/**
 * Baseline A: returns a function that runs `docker exec` in a running container, and reads the output and the exit
 * code. It involves no MCP client and no token.
 */
export async function prepareDockerExec(run) {
  const container = await docker.createContainer({
    Image,
    Cmd: ['sleep', 'infinity'],
    HostConfig: { NetworkMode: 'none' },
  });
  run.defer(() => container.remove({ force: true }));
  await container.start();
  return async () => {
    const exec = await container.exec({ Cmd: ['echo', 'hello'], AttachStdout: true, AttachStderr: true });
    expectHello(await readOutput(await exec.start({})));
    await exec.inspect();
  };
}

/** Baseline B: runs the command in a new container, as `docker run --rm --network none` does. */
export async function runInNewContainer() {
  const container = await docker.createContainer({
    Image,
    Cmd: ['echo', 'hello'],
    HostConfig: { NetworkMode: 'none' },
  });
  try {
    const output = readOutput(await container.attach({ stream: true, stdout: true, stderr: true }));
    await container.start();
    expectHello(await output);
    await container.wait();
  } finally {
    await container.remove({ force: true });
  }
}

/**
 * Baseline C: starts an MCP server that has no sandbox. Returns a function that connects a `modern` or `legacy`
 * client, and that returns a function to make one call with it.
 */
export async function startPlainServer(run) {
  const server = fork(new URL('plain-server.js', import.meta.url));
  run.defer(() => server.kill());
  const [url] = await once(server, 'message');
  return async (era) => {
    const connection = await connect(url, undefined, era);
    run.defer(() => connection.client.close());
    return () => echo(connection);
  };
}
