// Starts a temporary gateway for an example, and calls it through the `warroom` command line.
import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const CLI = fileURLToPath(new URL('../dist/warroom.js', import.meta.url));

/** Runs the command line, and returns its output, or its error message if it printed nothing else. */
function warroom(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [CLI, ...args], (_, stdout, stderr) =>
      resolve(stdout.trim() || stderr.trim().split('\n').at(-1)),
    );
  });
}

/** Serves `policy` (a file URL) while `example` runs, and then deletes the example's rooms and data. */
export async function withGateway({ policy, env }, example) {
  const data = mkdtempSync(join(tmpdir(), 'warroom-example-'));
  const flags = ['--data', data, '--port', '0', '--metrics-port', '0', '--log-level', 'warn'];
  const gateway = fork(CLI, ['serve', '--policy', fileURLToPath(policy), ...flags], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const exited = once(gateway, 'exit');
  const [{ url }] = await Promise.race([
    once(gateway, 'message'),
    exited.then(() => Promise.reject(new Error('The gateway did not start.'))),
  ]);
  const rooms = new Map();

  /** Creates a token for an agent. `call` calls a tool with it, and returns the tool's output. */
  async function createAgent({ tenant = 'example', role, room = 'demo' }) {
    rooms.set(`${tenant}/${room}`, [room, '--tenant', tenant]);
    const token = await warroom('token', '--data', data, '--tenant', tenant, '--role', role, '--room', room);
    const call = (tool, args = {}) =>
      warroom('call', tool, '--url', url, '--token', token, '--args', JSON.stringify(args));
    return { token, call };
  }

  try {
    await example({ url, createAgent });
  } finally {
    const operatorToken = await warroom('token', '--data', data, '--admin', '--tenant', '*');
    for (const room of rooms.values())
      await warroom('rooms', 'rm', ...room, '--url', url, '--token', operatorToken);
    gateway.kill();
    await exited;
    rmSync(data, { recursive: true });
  }
}
