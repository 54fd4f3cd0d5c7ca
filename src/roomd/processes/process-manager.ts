/**
 * Starts and reaps roomd's child processes. As PID 1, roomd inherits every orphan in the container, but Node waits only
 * for the children that it started itself. So roomd does both through libc, and must never use `node:child_process`.
 *
 * Spawning and waiting each block a thread of libuv's pool, never the main thread. This matters because a command can
 * stop a new process before its exec, which blocks the spawning thread until that process is resumed.
 */
import { openSync, readFileSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import type { CommandExit } from '../../wire/replies.ts';
import { libc, findConstantName, systemError } from '../system/libc.ts';
import { resumeStoppedChild } from './process-tree.ts';

const WNOHANG = 1;
/** POSIX_SPAWN_SETSIGDEF, POSIX_SPAWN_SETSIGMASK and POSIX_SPAWN_SETSID. */
const SPAWN_FLAGS = 0x04 | 0x08 | 0x80;
/** Large enough for any C library's opaque structures, such as `posix_spawnattr_t`. */
const STRUCT_BYTES = 1024;
const MAX_REAP_BATCH = 256;
/** How often to check, while a spawn is pending, whether the new process was stopped before its exec. */
const STOPPED_CHILD_CHECK_MS = 250;
const OOM_SCORE_PATH = '/proc/self/oom_score_adj';

export type ExitStatus = Pick<CommandExit, 'exitCode' | 'signal'>;

export interface SpawnedProcess {
  pid: number;
  exited: Promise<ExitStatus>;
}

export interface SpawnSpec {
  path: string;
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  /** The file descriptors for its standard input, output and error. */
  stdio: [number, number, number];
}

function decodeWaitStatus(status: number): ExitStatus {
  const signalNumber = status & 0x7f;
  if (signalNumber === 0) return { exitCode: (status >> 8) & 0xff, signal: null };
  // Real-time signals have no names.
  return {
    exitCode: null,
    signal: findConstantName(constants.signals, signalNumber) ?? `SIG${signalNumber}`,
  };
}

/**
 * Spawns child processes and reaps every process that exits, including orphans.
 * Create it before calling `protectSelf`, which needs the thread pool to exist already, and which also stops roomd
 * itself from opening `OOM_SCORE_PATH`.
 */
export class ProcessManager {
  readonly #exitResolvers = new Map<number, (status: ExitStatus) => void>();
  /** The processes that were reaped while a spawn is pending. The new one may exit before its pid is known here. */
  #reapedEarly: Map<number, ExitStatus> | undefined;
  #lastStart: Promise<unknown> = Promise.resolve();
  #isReaping = false;
  #hasStartedSinceWait = false;
  readonly #spawnAttributes = Buffer.alloc(STRUCT_BYTES);
  readonly #oomScore = {
    fd: openSync(OOM_SCORE_PATH, 'w'),
    original: readFileSync(OOM_SCORE_PATH, 'latin1'),
  };

  constructor() {
    const { attributesInit, setFlags, setDefaultSignals } = libc();
    attributesInit(this.#spawnAttributes);
    setFlags(this.#spawnAttributes, SPAWN_FLAGS);
    setDefaultSignals(this.#spawnAttributes, Buffer.alloc(STRUCT_BYTES, 0xff));
    // Threads count towards the room's pids limit, so keep the pool small. Its first use, just below, starts them all.
    process.env.UV_THREADPOOL_SIZE = '2';
    this.#reap();
  }

  /** Starts a program in a new session, with default signal handling. Rejects with the system error on failure. */
  start(spec: SpawnSpec): Promise<SpawnedProcess> {
    // Spawns run one at a time, because a child inherits its working directory and OOM score, which are process-wide.
    const started = this.#lastStart.then(() => this.#start(spec));
    this.#lastStart = started.catch(() => {});
    return started;
  }

  async #start(spec: SpawnSpec): Promise<SpawnedProcess> {
    const reapedEarly = (this.#reapedEarly = new Map<number, ExitStatus>());
    process.chdir(spec.cwd);
    // When memory runs out, the kernel should kill a command, so that roomd survives to report it.
    this.#setOomScore('1000');
    const watchdog = setInterval(resumeStoppedChild, STOPPED_CHILD_CHECK_MS);
    try {
      const pid = await this.#spawn(spec);
      const earlyStatus = reapedEarly.get(pid);
      const exited = new Promise<ExitStatus>((resolve) =>
        earlyStatus ? resolve(earlyStatus) : this.#exitResolvers.set(pid, resolve),
      );
      this.#hasStartedSinceWait = true;
      this.#reap();
      return { pid, exited };
    } finally {
      clearInterval(watchdog);
      this.#reapedEarly = undefined;
      this.#setOomScore(this.#oomScore.original);
      process.chdir('/');
    }
  }

  #spawn({ path, argv, env, stdio }: SpawnSpec): Promise<number> {
    const { actionsInit, addDup2, actionsDestroy, posixSpawn } = libc();
    const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
    if ([...argv, ...variables].some((text) => text.includes('\0')))
      throw new Error('An argument or an environment variable contains a NUL character.');
    const [pid, actions] = [new Int32Array(1), Buffer.alloc(STRUCT_BYTES)];
    actionsInit(actions);
    stdio.forEach((fd, target) => addDup2(actions, fd, target));
    return new Promise((resolve, reject) => {
      const onStarted = (failure: Error | null, errno: number) => {
        actionsDestroy(actions);
        if (failure ?? errno !== 0) reject(failure ?? systemError('posix_spawn', errno));
        else resolve(pid[0] ?? 0);
      };
      posixSpawn.async(
        pid,
        path,
        actions,
        this.#spawnAttributes,
        [...argv, null],
        [...variables, null],
        onStarted,
      );
    });
  }

  /** Reaps children as they exit, until none are left. */
  #reap(): void {
    if (this.#isReaping) return;
    this.#isReaping = true;
    this.#hasStartedSinceWait = false;
    const { waitpid } = libc();
    const status = new Int32Array(1);
    waitpid.async(-1, status, 0, (_, firstPid) => {
      let pid = firstPid;
      for (let count = 1; pid > 0; count++) {
        this.#onReaped(pid, decodeWaitStatus(status[0] ?? 0));
        pid = count < MAX_REAP_BATCH ? waitpid(-1, status, WNOHANG) : 0;
      }
      this.#isReaping = false;
      // A pid of -1 means that there were no children, so wait again only if one has been started in the meantime.
      if (pid === 0 || this.#hasStartedSinceWait) this.#reap();
    });
  }

  #onReaped(pid: number, status: ExitStatus): void {
    const resolve = this.#exitResolvers.get(pid);
    this.#exitResolvers.delete(pid);
    if (resolve) resolve(status);
    else this.#reapedEarly?.set(pid, status);
  }

  #setOomScore(score: string): void {
    try {
      writeSync(this.#oomScore.fd, score, 0);
    } catch {
      // A runtime that emulates the kernel may not support OOM scores.
    }
  }
}
