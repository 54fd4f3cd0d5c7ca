import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { ByteWindow } from '../wire/byte-window.ts';
import type { Replies } from '../wire/replies.ts';
import type { Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { checkPaths, explainLaunchFailure, preferAsVictim } from './launch.ts';
import { MARKER, ProcessTree } from './processes.ts';

/** Runs a program whose standard input and output are the channel, until either ends. */
export async function runServer(
  request: Requests['serve'],
  channel: Asked,
  base: Record<string, string>,
  onStart: (tree: ProcessTree) => () => void,
): Promise<Replies['serve']> {
  const [program = '', ...args] = request.argv;
  const id = `server_${Math.random().toString(36).slice(2)}`;
  const env = { ...base, ...request.env, [MARKER]: id };
  const child = spawn(program, args, { cwd: checkPaths(request), env, detached: true });
  if (child.pid === undefined) throw explainLaunchFailure((await once(child, 'error'))[0], program);
  preferAsVictim(child.pid);
  const tree = new ProcessTree(child.pid, id);
  const onEnd = onStart(tree);
  const exited = once(child, 'exit');
  const complaints = new ByteWindow(2000);
  child.stderr.on('data', (bytes: Buffer) => complaints.push(bytes));
  child.stdin.on('error', () => {});

  const inward = async () => {
    for await (const bytes of channel.content())
      await new Promise((resolve) => child.stdin.write(bytes, resolve));
  };
  const outward = async () => {
    // The cast is safe: a pipe gives bytes.
    for await (const bytes of child.stdout as AsyncIterable<Buffer>) await channel.sendContent(bytes);
  };
  const sent = outward().catch(() => {});
  await Promise.race([inward().catch(() => {}), exited, channel.given]);
  await tree.end();
  await Promise.race([Promise.all([sent, exited]), new Promise((resolve) => setTimeout(resolve, 1000))]);
  for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
  onEnd();
  return { exitCode: child.exitCode, complaints: complaints.view().toString() };
}
