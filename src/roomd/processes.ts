import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * An environment variable that is set for each command. Descendants inherit it, so it identifies a process even after
 * that process has left its parent and its session.
 */
export const MARKER = 'WARROOM_OPERATION';

const GRACE_MS = 1000;
const KILL_ROUNDS = 200;
const PF_FORKNOEXEC = 0x40;

interface Process {
  pid: number;
  parent: number;
  session: number;
  /** Whether the process was forked and has not called exec yet. */
  isFork: boolean;
  /** The pid combined with the start time, which distinguishes this process from a later one that reuses the pid. */
  identity: string;
}

/** Returns every pid in the container except roomd's own and PID 1, which is an init process if it is not roomd. */
export function otherPids(): number[] {
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 1 && pid !== process.pid);
}

function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

function livingProcesses(): Process[] {
  return otherPids().flatMap((pid) => {
    const stat = procFile(pid, 'stat');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    // Skip a zombie only if it has one thread. A process whose main thread has exited looks like one while others run.
    if (!stat || (fields[0] === 'Z' && fields[17] === '1')) return [];
    return [
      {
        pid,
        parent: Number(fields[1]),
        session: Number(fields[3]),
        isFork: (Number(fields[6]) & PF_FORKNOEXEC) !== 0,
        identity: `${pid}@${fields[19]}`,
      },
    ];
  });
}

function signalAll(pids: number[], signal: NodeJS.Signals): void {
  for (const pid of pids) {
    try {
      process.kill(pid, signal);
    } catch {
      // The process has already exited.
    }
  }
}

/** Finds and terminates the processes of one command, identified by session, by `OPERATION_VARIABLE` or by ancestry. */
export class ProcessTree {
  readonly #known = new Set<string>();

  constructor(
    private readonly leader: number | undefined,
    private readonly operationId: string,
  ) {}

  members(): number[] {
    const all = livingProcesses();
    const members = new Set(all.filter((each) => this.#isRoot(each)));
    for (const member of members) {
      this.#known.add(member.identity);
      for (const each of all) if (each.parent === member.pid) members.add(each);
    }
    return [...members].map(({ pid }) => pid);
  }

  /** Sends SIGTERM, so that programs can remove their lock files, then kills what is left after a grace period. */
  async end(): Promise<void> {
    const group = this.leader === undefined ? [] : [-this.leader];
    signalAll(this.members(), 'SIGTERM');
    const deadline = performance.now() + GRACE_MS;
    while (this.members().length > 0 && performance.now() < deadline) await sleep(20);
    await killUntilGone(() => {
      // A single signal stops the whole process group, however fast it forks.
      signalAll(group, 'SIGSTOP');
      return this.members();
    });
    signalAll(group, 'SIGKILL');
  }

  #isRoot({ pid, session, identity }: Process): boolean {
    return (
      session === this.leader ||
      this.#known.has(identity) ||
      procFile(pid, 'environ').includes(`${MARKER}=${this.operationId}\0`)
    );
  }
}

async function killUntilGone(find: () => number[]): Promise<void> {
  for (let round = 0, pids = find(); pids.length > 0 && round < KILL_ROUNDS; round++, pids = find()) {
    // Stop them all first, so that none can fork a replacement for one that was killed.
    signalAll(pids, 'SIGSTOP');
    signalAll([...pids, ...find()], 'SIGKILL');
    await sleep(10);
  }
}

/** Kills every process except PID 1 and roomd. It takes a single system call, so forking cannot outrun it. */
export function killEverything(): void {
  signalAll([-1], 'SIGKILL');
}

/** Resumes a child of roomd that was stopped before its exec. Such a child is in roomd's session or leads its own. */
export function resumeStartingChild(): void {
  const starting = livingProcesses().filter(
    ({ pid, parent, session, isFork }) =>
      isFork && parent === process.pid && [pid, process.pid].includes(session),
  );
  signalAll(
    starting.map(({ pid }) => pid),
    'SIGCONT',
  );
}

/** Kills the background processes that finished commands left behind: every process outside the running trees. */
export async function killStrays(running: () => ProcessTree[]): Promise<void> {
  await killUntilGone(() => {
    if (running().length === 0) killEverything();
    const all = livingProcesses();
    const wanted = new Set(running().flatMap((tree) => tree.members()));
    return all.map(({ pid }) => pid).filter((pid) => !wanted.has(pid));
  });
}
