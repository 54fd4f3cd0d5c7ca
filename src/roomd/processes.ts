import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** Set for each command, and inherited: it finds a descendant that has left its parent and its session. */
export const MARKER = 'WARROOM_OPERATION';

const GRACE_MS = 1000;
const KILL_ROUNDS = 200;
const PF_FORKNOEXEC = 0x40;

interface Process {
  pid: number;
  parent: number;
  session: number;
  /** It has been forked, and has not called exec since. */
  isFork: boolean;
  /** The id with the start time, which tells a process from a later one with its id. */
  identity: string;
}

/** Every process id in the container, except roomd's and, where roomd is not PID 1, that of the init process. */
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
    // A process whose first thread has ended looks like a zombie while its other threads run.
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
      // It has ended.
    }
  }
}

/** Everything that can be traced to one command: by session, by marker or by parentage. */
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

  /** Asks the tree to end, so that programs can remove their lock files, and then kills what is left. */
  async end(): Promise<void> {
    const group = this.leader === undefined ? [] : [-this.leader];
    signalAll(this.members(), 'SIGTERM');
    const deadline = performance.now() + GRACE_MS;
    while (this.members().length > 0 && performance.now() < deadline) await sleep(20);
    await killUntilGone(() => {
      // One call stops the whole group, however fast it forks.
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
    // Stopped first, so that none forks into the place of one that was killed.
    signalAll(pids, 'SIGSTOP');
    signalAll([...pids, ...find()], 'SIGKILL');
    await sleep(10);
  }
}

/** Kills every process but PID 1 and roomd, in one step that no fork can outrun. */
export function killEverything(): void {
  signalAll([-1], 'SIGKILL');
}

/** Resumes a child of roomd's that was stopped before its exec. It is in roomd's session, or leads a new one. */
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

/** Kills what ended commands left in the background. */
export async function killStrays(running: () => ProcessTree[]): Promise<void> {
  await killUntilGone(() => {
    if (running().length === 0) killEverything();
    const all = livingProcesses();
    const wanted = new Set(running().flatMap((tree) => tree.members()));
    return all.map(({ pid }) => pid).filter((pid) => !wanted.has(pid));
  });
}
