import { ByteWindow } from '../../wire/byte-window.ts';
import type { RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import type { ProcessManager, ExitStatus } from '../processes/process-manager.ts';
import { checkStepPaths, toLaunchError, launchProcess } from '../processes/launch.ts';
import { openStreamPipe } from '../processes/pipes.ts';
import { OPERATION_VARIABLE, ProcessTree } from '../processes/process-tree.ts';

/**
 * Runs a program whose standard input and output are connected to `channel`, until the program or the channel ends.
 * `onStart` receives the program's processes, and returns a function to call once they have stopped.
 */
export async function runServer(
  request: RoomdRequests['serve'],
  channel: IncomingRequest,
  processManager: ProcessManager,
  baseEnv: Record<string, string>,
  onStart: (tree: ProcessTree) => () => void,
): Promise<RoomdReplies['serve']> {
  const id = `server_${Math.random().toString(36).slice(2)}`;
  const command = {
    argv: request.argv,
    cwd: checkStepPaths(request),
    env: { ...baseEnv, ...request.env, [OPERATION_VARIABLE]: id },
  };
  const [stdin, stdout, stderr] = [
    openStreamPipe('to child'),
    openStreamPipe('from child'),
    openStreamPipe('from child'),
  ];
  const closePipes = () => [stdin, stdout, stderr].forEach(({ stream }) => stream.destroy());
  const child = await launchProcess(processManager, command, [
    stdin.childEnd,
    stdout.childEnd,
    stderr.childEnd,
  ]).catch((error: unknown) => {
    closePipes();
    throw toLaunchError(error, request.argv[0] ?? '');
  });
  const tree = new ProcessTree(child.pid, id);
  const onEnd = onStart(tree);
  let status: ExitStatus | undefined;
  const exited = child.exited.then((exitStatus) => (status = exitStatus));
  const stderrTail = new ByteWindow(2000);
  stderr.stream.on('data', (bytes: Buffer) => stderrTail.push(bytes));

  const forwardInput = async () => {
    for await (const bytes of channel.content())
      await new Promise((resolve) => stdin.stream.write(bytes, resolve));
  };
  const forwardOutput = async () => {
    // The cast is safe because a socket without an encoding yields buffers.
    for await (const bytes of stdout.stream as AsyncIterable<Buffer>) await channel.sendContent(bytes);
  };
  const outputForwarded = forwardOutput().catch(() => {});
  await Promise.race([forwardInput().catch(() => {}), exited, channel.whenAbandoned]);
  await tree.terminate();
  await Promise.race([
    Promise.all([outputForwarded, exited]),
    new Promise((resolve) => setTimeout(resolve, 1000)),
  ]);
  closePipes();
  onEnd();
  return { exitCode: status?.exitCode ?? null, complaints: stderrTail.view().toString() };
}
