/** Reads the container's own cgroup (v1 or v2). A value that the runtime does not expose is read as 0. */
import { openSync, readSync } from 'node:fs';

const scratch = Buffer.alloc(4096);

/** Opens the first of `candidates` that exists, and returns a function that reads its current content. */
function reader(...candidates: string[]): () => string {
  for (const file of candidates) {
    try {
      const fd = openSync(`/sys/fs/cgroup/${file}`, 'r');
      return () => scratch.toString('latin1', 0, readSync(fd, scratch, 0, scratch.length, 0));
    } catch {
      // This file belongs to the other cgroup version, so try the next one.
    }
  }
  return () => '';
}

const events = reader('memory.events', 'memory/memory.oom_control');
const memory = reader('memory.current', 'memory/memory.usage_in_bytes');
const cpu = reader('cpu.stat', 'cpuacct/cpuacct.usage');

const pids = {
  used: reader('pids.current', 'pids/pids.current'),
  limit: reader('pids.max', 'pids/pids.max'),
};

export function pidsInUse(): number {
  return Number(pids.used());
}

export function freePids(): number {
  return (Number(pids.limit()) || Infinity) - pidsInUse();
}

export function memoryKills(): number {
  return Number(/^oom_kill (\d+)/m.exec(events())?.[1] ?? 0);
}

export function resourceUse(): { cpuSeconds: number; memoryBytes: number } {
  const text = cpu();
  const microseconds = /^usage_usec (\d+)/m.exec(text)?.[1];
  return {
    cpuSeconds: microseconds ? Number(microseconds) / 1e6 : Number(text) / 1e9 || 0,
    memoryBytes: Number(memory()) || 0,
  };
}
