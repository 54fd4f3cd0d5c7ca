import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * An environment variable that is set for each command. Descendants inherit it, so it identifies a process even after
 * that process has left its parent and its session.
 */
export const OPERATION_VARIABLE = 'WARROOM_OPERATION';

const SIGTERM_GRACE_MS = 1000;
const MAX_KILL_ROUNDS = 200;
const PF_FORKNOEXEC = 0x40;

interface ProcessInfo {
  pid: number;
  parent: number;
  session: number;
  /** Whether the process was forked and has not called exec yet. */
  isBeforeExec: boolean;
  /** The pid combined with the start time, which distinguishes this process from a later one that reuses the pid. */
  identity: string;
}

/** Returns every pid in the container except roomd's own and PID 1, which is an init process if it is not roomd. */
export function listOtherPids(): number[] {
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 1 && pid !== process.pid);
}

function readProcFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

function listLiveProcesses(): ProcessInfo[] {
  return listOtherPids().flatMap((pid) => {
    const stat = readProcFile(pid, 'stat');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    // Skip a zombie only if it has one thread. A process whose main thread has exited looks like one while others run.
    if (!stat || (fields[0] === 'Z' && fields[17] === '1')) return [];
    return [
      {
        pid,
        parent: Number(fields[1]),
        session: Number(fields[3]),
        isBeforeExec: (Number(fields[6]) & PF_FORKNOEXEC) !== 0,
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
  readonly #knownIdentities = new Set<string>();

  constructor(
    private readonly leaderPid: number | undefined,
    private readonly operationId: string,
  ) {}

  members(): number[] {
    const processes = listLiveProcesses();
    const members = new Set(processes.filter((candidate) => this.#isRoot(candidate)));
    for (const member of members) {
      this.#knownIdentities.add(member.identity);
      for (const candidate of processes) if (candidate.parent === member.pid) members.add(candidate);
    }
    return [...members].map(({ pid }) => pid);
  }

  /** Sends SIGTERM, so that programs can remove their lock files, then kills what is left after a grace period. */
  async terminate(): Promise<void> {
    const group = this.leaderPid === undefined ? [] : [-this.leaderPid];
    signalAll(this.members(), 'SIGTERM');
    const deadline = performance.now() + SIGTERM_GRACE_MS;
    while (this.members().length > 0 && performance.now() < deadline) await sleep(20);
    await killUntilGone(() => {
      // A single signal stops the whole process group, however fast it forks.
      signalAll(group, 'SIGSTOP');
      return this.members();
    });
    signalAll(group, 'SIGKILL');
  }

  #isRoot({ pid, session, identity }: ProcessInfo): boolean {
    return (
      session === this.leaderPid ||
      this.#knownIdentities.has(identity) ||
      readProcFile(pid, 'environ').includes(`${OPERATION_VARIABLE}=${this.operationId}\0`)
    );
  }
}

async function killUntilGone(findPids: () => number[]): Promise<void> {
  for (
    let round = 0, pids = findPids();
    pids.length > 0 && round < MAX_KILL_ROUNDS;
    round++, pids = findPids()
  ) {
    // Stop them all first, so that none can fork a replacement for one that was killed.
    signalAll(pids, 'SIGSTOP');
    signalAll([...pids, ...findPids()], 'SIGKILL');
    await sleep(10);
  }
}

/** Kills every process except PID 1 and roomd. It takes a single system call, so forking cannot outrun it. */
export function killAllProcesses(): void {
  signalAll([-1], 'SIGKILL');
}

/** Resumes a child of roomd that was stopped before its exec. Such a child is in roomd's session or leads its own. */
export function resumeStoppedChild(): void {
  const starting = listLiveProcesses().filter(
    ({ pid, parent, session, isBeforeExec }) =>
      isBeforeExec && parent === process.pid && [pid, process.pid].includes(session),
  );
  signalAll(
    starting.map(({ pid }) => pid),
    'SIGCONT',
  );
}

/** Kills the background processes that finished commands left behind: every process outside the running trees. */
export async function killStrayProcesses(getRunningTrees: () => ProcessTree[]): Promise<void> {
  await killUntilGone(() => {
    if (getRunningTrees().length === 0) killAllProcesses();
    const processes = listLiveProcesses();
    const pidsToKeep = new Set(getRunningTrees().flatMap((tree) => tree.members()));
    return processes.map(({ pid }) => pid).filter((pid) => !pidsToKeep.has(pid));
  });
}
