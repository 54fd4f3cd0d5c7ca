import { ByteWindow } from '../wire/byte-window.ts';
import type { Replies } from '../wire/replies.ts';
import type { Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { Children, ExitStatus } from './children.ts';
import { checkPaths, explainLaunchFailure, launch } from './launch.ts';
import { openStreamPipe } from './pipes.ts';
import { MARKER, ProcessTree } from './processes.ts';

/**
 * Runs a program whose standard input and output are connected to `channel`, until the program or the channel ends.
 * `onStart` receives the program's processes, and returns a function to call once they have stopped.
 */
export async function runServer(
  request: Requests['serve'],
  channel: Asked,
  children: Children,
  base: Record<string, string>,
  onStart: (tree: ProcessTree) => () => void,
): Promise<Replies['serve']> {
  const id = `server_${Math.random().toString(36).slice(2)}`;
  const command = {
    argv: request.argv,
    cwd: checkPaths(request),
    env: { ...base, ...request.env, [MARKER]: id },
  };
  const [stdin, stdout, stderr] = [
    openStreamPipe('to child'),
    openStreamPipe('from child'),
    openStreamPipe('from child'),
  ];
  const closePipes = () => [stdin, stdout, stderr].forEach(({ stream }) => stream.destroy());
  const child = await launch(children, command, [stdin.childEnd, stdout.childEnd, stderr.childEnd]).catch(
    (error: unknown) => {
      closePipes();
      throw explainLaunchFailure(error, request.argv[0] ?? '');
    },
  );
  const tree = new ProcessTree(child.pid, id);
  const onEnd = onStart(tree);
  let status: ExitStatus | undefined;
  const exited = child.exited.then((each) => (status = each));
  const complaints = new ByteWindow(2000);
  stderr.stream.on('data', (bytes: Buffer) => complaints.push(bytes));

  const inward = async () => {
    for await (const bytes of channel.content())
      await new Promise((resolve) => stdin.stream.write(bytes, resolve));
  };
  const outward = async () => {
    // The cast is safe because a socket without an encoding yields buffers.
    for await (const bytes of stdout.stream as AsyncIterable<Buffer>) await channel.sendContent(bytes);
  };
  const sent = outward().catch(() => {});
  await Promise.race([inward().catch(() => {}), exited, channel.given]);
  await tree.end();
  await Promise.race([Promise.all([sent, exited]), new Promise((resolve) => setTimeout(resolve, 1000))]);
  closePipes();
  onEnd();
  return { exitCode: status?.exitCode ?? null, complaints: complaints.view().toString() };
}
