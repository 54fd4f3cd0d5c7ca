import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, statSync, writeFileSync, writeSync } from 'node:fs';
import { RequestError, type StepRequest, WORKSPACE } from '../wire/requests.ts';
import { errorCode } from './file-errors.ts';
import { resolveInside } from './paths.ts';
import type { Pipe } from './pipes.ts';

/** Node has no name for O_TMPFILE, which includes the architecture's own O_DIRECTORY. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

export interface Launch {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  stdin: Buffer | undefined;
}

/** Checks the command's folder and path arguments against the workspace as it is now. Gives the folder. */
export function checkPaths({ cwd, paths }: StepRequest): string {
  const folder = cwd === WORKSPACE ? cwd : resolveInside(cwd);
  if (folder !== WORKSPACE && !statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    throw new RequestError('not_found', `The tool runs in ${cwd}, which is not a folder in this workspace.`);
  }
  for (const { parameter, path, mustExist } of paths) {
    const resolved = resolveInside(path, { from: folder });
    if (mustExist && !statSync(resolved, { throwIfNoEntry: false })) {
      throw new RequestError('not_found', `${parameter}: ${JSON.stringify(path)} does not exist.`);
    }
  }
  return folder;
}

/** A file, unlike a socket, can be opened again as /dev/stdin. Without room for one, a socket serves. */
function inputFile(content: Buffer): number | 'pipe' {
  let writer: number | undefined;
  try {
    writer = openSync('/tmp', O_TMPFILE | constants.O_WRONLY, 0o600);
    return writeSync(writer, content) === content.length ? openSync(`/proc/self/fd/${writer}`, 'r') : 'pipe';
  } catch {
    return 'pipe';
  } finally {
    if (writer !== undefined) closeSync(writer);
  }
}

/** Starts a command in a session of its own, or throws the system's error. */
export async function launch(
  command: Launch,
  stdout: Pipe,
  stderr: Pipe,
): Promise<ChildProcess & { pid: number }> {
  const [program = '', ...args] = command.argv;
  const input = command.stdin ? inputFile(command.stdin) : 'ignore';
  let child: ChildProcess | undefined;
  try {
    const { cwd, env } = command;
    child = spawn(program, args, {
      cwd,
      env,
      detached: true,
      stdio: [input, stdout.childEnd, stderr.childEnd],
    });
  } finally {
    if (typeof input === 'number') closeSync(input);
    stdout.spawned(child?.stdout);
    stderr.spawned(child?.stderr);
  }
  if (!hasStarted(child)) throw (await once(child, 'error'))[0];
  child.stdin?.on('error', () => {}).end(command.stdin);
  preferAsVictim(child.pid);
  return child;
}

/** When memory runs out, the kernel should pick a command and leave roomd to report it. */
export function preferAsVictim(pid: number): void {
  try {
    writeFileSync(`/proc/${pid}/oom_score_adj`, '1000');
  } catch {
    // It has exited already.
  }
}

function hasStarted(child: ChildProcess): child is ChildProcess & { pid: number } {
  return child.pid !== undefined;
}

export function explainLaunchFailure(error: unknown, program: string): unknown {
  switch (errorCode(error)) {
    case 'ENOENT':
    case 'ENOTDIR':
      return new RequestError('command_not_found', `The program ${JSON.stringify(program)} was not found`);
    case 'EACCES':
    case 'ENOEXEC':
      return new RequestError(
        'command_not_found',
        `The program ${JSON.stringify(program)} cannot be executed`,
      );
    case 'E2BIG':
      return new RequestError('invalid_arguments', 'The arguments are too long for a command line.');
    case 'EAGAIN':
      return new RequestError('quota_exceeded', 'The room has as many processes as its pids limit allows.');
    case 'ENOMEM':
      return new RequestError('quota_exceeded', 'The room has no memory left for another process.');
    default:
      return error;
  }
}
