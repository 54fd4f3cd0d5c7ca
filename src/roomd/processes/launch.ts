import { closeSync, constants, existsSync, openSync, statSync, writeSync } from 'node:fs';
import { resolve } from 'node:path';
import { RequestError, type StepRequest, WORKSPACE_DIR } from '../../wire/requests.ts';
import type { SpawnedProcess, ProcessManager, SpawnSpec } from './process-manager.ts';
import { errorCode } from '../files/file-errors.ts';
import { suggestPath } from '../files/near-match.ts';
import { resolveInWorkspace } from '../files/paths.ts';
import { openStreamPipe } from './pipes.ts';

/** Node has no constant for O_TMPFILE. Its value includes O_DIRECTORY, which differs between architectures. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

export interface LaunchSpec {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  stdin: Buffer | undefined;
}

/**
 * Checks a step's working directory and path arguments against the current state of the workspace.
 * Returns the resolved working directory, or throws a `RequestError`.
 */
export function checkStepPaths({ cwd, paths }: StepRequest): string {
  const directory = cwd === WORKSPACE_DIR ? cwd : resolveInWorkspace(cwd);
  if (directory !== WORKSPACE_DIR && !statSync(directory, { throwIfNoEntry: false })?.isDirectory()) {
    throw new RequestError(
      'not_found',
      `The tool runs in ${cwd}, which is not a directory in this workspace.${suggestPath(cwd)}`,
    );
  }
  for (const { parameter, path, mustExist } of paths) {
    const resolved = resolveInWorkspace(path, { from: directory });
    if (mustExist && !statSync(resolved, { throwIfNoEntry: false })) {
      throw new RequestError(
        'not_found',
        `${parameter}: ${JSON.stringify(path)} does not exist.${suggestPath(path, directory)}`,
      );
    }
  }
  return directory;
}

/**
 * Returns a descriptor for an unnamed temporary file with `content`, or `undefined` if /tmp has no space for it.
 * Unlike a pipe, a file can be reopened as /dev/stdin and read again from the start.
 */
function openStdinFile(content: Buffer): number | undefined {
  let writer: number | undefined;
  try {
    writer = openSync('/tmp', O_TMPFILE | constants.O_WRONLY, 0o600);
    return writeSync(writer, content) === content.length
      ? openSync(`/proc/self/fd/${writer}`, 'r')
      : undefined;
  } catch {
    return undefined;
  } finally {
    if (writer !== undefined) closeSync(writer);
  }
}

/** Returns a file descriptor from which a command can read `content` as its standard input. */
export function openStdin(content: Buffer | undefined): number {
  if (!content) return openSync('/dev/null', 'r');
  const file = openStdinFile(content);
  if (file !== undefined) return file;
  const { childEnd, stream } = openStreamPipe('to child');
  stream.end(content, () => stream.destroy());
  return childEnd;
}

/** Returns the files that a program name may refer to, in the order of the command's own PATH. */
function findProgramCandidates(program: string, { cwd, env }: Omit<LaunchSpec, 'stdin'>): string[] {
  if (program.includes('/')) return [program];
  const directories = program === '' ? [] : (env.PATH ?? '').split(':');
  return directories.map((directory) => resolve(cwd, directory, program)).filter(existsSync);
}

/** Starts a command as `execvp` would, then closes roomd's copies of `stdio`. Rejects with the system error. */
export async function launchProcess(
  processManager: ProcessManager,
  command: Omit<LaunchSpec, 'stdin'>,
  stdio: SpawnSpec['stdio'],
): Promise<SpawnedProcess> {
  const [program = '', ...args] = command.argv;
  const start = (path: string, argv: string[]) => processManager.start({ ...command, path, argv, stdio });
  let failure: unknown = Object.assign(new Error('It is not on the PATH.'), { code: 'ENOENT' });
  try {
    for (const path of findProgramCandidates(program, command)) {
      try {
        return await start(path, command.argv);
      } catch (error) {
        // ENOEXEC means a script without a "#!" line, which `execvp` runs with the shell.
        if (errorCode(error) === 'ENOEXEC') return await start('/bin/sh', ['/bin/sh', path, ...args]);
        if (errorCode(error) === 'EACCES') failure = error;
        else if (errorCode(error) !== 'ENOENT') throw error;
      }
    }
    throw failure;
  } finally {
    for (const fd of stdio) closeSync(fd);
  }
}

/** Converts a known system error from `launchProcess` to a `RequestError`. Returns other errors unchanged. */
export function toLaunchError(error: unknown, program: string): unknown {
  switch (errorCode(error)) {
    case 'ENOENT':
    case 'ENOTDIR':
      // The gateway completes both `command_not_found` messages with the name of the image.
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
