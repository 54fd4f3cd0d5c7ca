import { fork } from 'node:child_process';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { connect } from '../test/support/clients.js';
import { connectDocker } from '../test/support/docker.js';
import { echo, expectHello } from './run.js';

const docker = connectDocker();
const Image = process.env.WARROOM_TEST_BASE_IMAGE;
/** The output comes in one block, after Docker's header of eight bytes. */
const outputOf = async (stream) => (await buffer(stream)).toString('utf8', 8);

/** A: an exec in a running container, with its output and its exit code. No MCP, no HTTP client, no token. */
export async function dockerExec(run) {
  const container = await docker.createContainer({
    Image,
    Cmd: ['sleep', 'infinity'],
    HostConfig: { NetworkMode: 'none' },
  });
  run.later(() => container.remove({ force: true }));
  await container.start();
  return async () => {
    const exec = await container.exec({ Cmd: ['echo', 'hello'], AttachStdout: true, AttachStderr: true });
    expectHello(await outputOf(await exec.start({})));
    await exec.inspect();
  };
}

/** B: a container for each call, as `docker run --rm --network none` makes it. */
export async function containerPerCall() {
  const container = await docker.createContainer({
    Image,
    Cmd: ['echo', 'hello'],
    HostConfig: { NetworkMode: 'none' },
  });
  try {
    const output = outputOf(await container.attach({ stream: true, stdout: true, stderr: true }));
    await container.start();
    expectHello(await output);
    await container.wait();
  } finally {
    await container.remove({ force: true });
  }
}

/** C: gives a function that connects a client of some era, and gives its call. */
export async function plainServer(run) {
  const server = fork(new URL('plain-server.js', import.meta.url));
  run.later(() => server.kill());
  const [url] = await once(server, 'message');
  return async (era) => {
    const connection = await connect(url, undefined, era);
    run.later(() => connection.client.close());
    return () => echo(connection);
  };
}
