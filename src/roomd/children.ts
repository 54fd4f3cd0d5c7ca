/**
 * Starts and reaps roomd's child processes. As PID 1, roomd inherits every orphan in the container, and
 * Node waits only for children that it started itself. So nothing in roomd may use `node:child_process`.
 *
 * Starting and waiting each block a thread of the pool, and never the main one. A command can stop a new
 * process before its exec, and the thread that started it then waits until that process is resumed.
 */
import { openSync, readFileSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import type { Exit } from '../wire/replies.ts';
import { libc, nameOfConstant, systemError } from './libc.ts';
import { resumeStartingChild } from './processes.ts';

const WNOHANG = 1;
/** POSIX_SPAWN_SETSIGDEF, POSIX_SPAWN_SETSIGMASK and POSIX_SPAWN_SETSID. */
const SPAWN_FLAGS = 0x04 | 0x08 | 0x80;
/** More than any C library needs for one of its opaque structures. */
const STRUCT_BYTES = 1024;
const REAPED_AT_ONCE = 256;
const STUCK_MS = 250;
const OOM_SCORE = '/proc/self/oom_score_adj';

export type ExitStatus = Pick<Exit, 'exitCode' | 'signal'>;

export interface Child {
  pid: number;
  exited: Promise<ExitStatus>;
}

export interface Executable {
  path: string;
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  /** The descriptors for its standard input, output and error. */
  stdio: [number, number, number];
}

function decodeStatus(status: number): ExitStatus {
  const number = status & 0x7f;
  if (number === 0) return { exitCode: (status >> 8) & 0xff, signal: null };
  // Real-time signals have no names.
  return { exitCode: null, signal: nameOfConstant(constants.signals, number) ?? `SIG${number}` };
}

/** Create it before `protectSelf`, which needs the pool's threads to exist and closes `OOM_SCORE` to roomd too. */
export class Children {
  readonly #waiting = new Map<number, (status: ExitStatus) => void>();
  /** While a process starts: those that were reaped meanwhile, since it may be one of them. */
  #reapedEarly: Map<number, ExitStatus> | undefined;
  #lastStart: Promise<unknown> = Promise.resolve();
  #isReaping = false;
  #startedSinceWait = false;
  readonly #attributes = Buffer.alloc(STRUCT_BYTES);
  readonly #oomScore = { fd: openSync(OOM_SCORE, 'w'), own: readFileSync(OOM_SCORE, 'latin1') };

  constructor() {
    const { attributesInit, setFlags, setDefaultSignals } = libc();
    attributesInit(this.#attributes);
    setFlags(this.#attributes, SPAWN_FLAGS);
    setDefaultSignals(this.#attributes, Buffer.alloc(STRUCT_BYTES, 0xff));
    // Threads count towards the room's pids limit. The first use of the pool starts all of them.
    process.env.UV_THREADPOOL_SIZE = '2';
    this.#reap();
  }

  /** Starts a program in a session of its own, with every signal at its default. Throws the system's error. */
  start(executable: Executable): Promise<Child> {
    // One at a time, since a child inherits its directory and its OOM score from all of roomd.
    const started = this.#lastStart.then(() => this.#start(executable));
    this.#lastStart = started.catch(() => {});
    return started;
  }

  async #start(executable: Executable): Promise<Child> {
    const reapedEarly = (this.#reapedEarly = new Map<number, ExitStatus>());
    process.chdir(executable.cwd);
    // When memory runs out, the kernel should kill a command and leave roomd to report it.
    this.#setOomScore('1000');
    const watchdog = setInterval(resumeStartingChild, STUCK_MS);
    try {
      const pid = await this.#spawn(executable);
      const early = reapedEarly.get(pid);
      const exited = new Promise<ExitStatus>((resolve) =>
        early ? resolve(early) : this.#waiting.set(pid, resolve),
      );
      this.#startedSinceWait = true;
      this.#reap();
      return { pid, exited };
    } finally {
      clearInterval(watchdog);
      this.#reapedEarly = undefined;
      this.#setOomScore(this.#oomScore.own);
      process.chdir('/');
    }
  }

  #spawn({ path, argv, env, stdio }: Executable): Promise<number> {
    const { actionsInit, addDup2, actionsDestroy, posixSpawn } = libc();
    const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
    if ([...argv, ...variables].some((text) => text.includes('\0')))
      throw new Error('An argument or an environment variable holds a NUL character.');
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
        this.#attributes,
        [...argv, null],
        [...variables, null],
        onStarted,
      );
    });
  }

  /** Waits for any child to end, again and again until none is left. */
  #reap(): void {
    if (this.#isReaping) return;
    this.#isReaping = true;
    this.#startedSinceWait = false;
    const { waitpid } = libc();
    const status = new Int32Array(1);
    waitpid.async(-1, status, 0, (_, first) => {
      let pid = first;
      for (let count = 1; pid > 0; count++) {
        this.#onReaped(pid, decodeStatus(status[0] ?? 0));
        pid = count < REAPED_AT_ONCE ? waitpid(-1, status, WNOHANG) : 0;
      }
      this.#isReaping = false;
      // -1 says that there was no child.
      if (pid === 0 || this.#startedSinceWait) this.#reap();
    });
  }

  #onReaped(pid: number, status: ExitStatus): void {
    const resolve = this.#waiting.get(pid);
    this.#waiting.delete(pid);
    if (resolve) resolve(status);
    else this.#reapedEarly?.set(pid, status);
  }

  #setOomScore(score: string): void {
    try {
      writeSync(this.#oomScore.fd, score, 0);
    } catch {
      // A runtime that emulates the kernel may not have it.
    }
  }
}
