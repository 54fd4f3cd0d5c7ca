/** Reads the container's own cgroup (v1 or v2). A value that the runtime does not expose is read as 0. */
import { openSync, readSync } from 'node:fs';

const readBuffer = Buffer.alloc(4096);

/** Opens the first of `candidates` that exists, and returns a function that reads its current content. */
function createFileReader(...candidates: string[]): () => string {
  for (const file of candidates) {
    try {
      const fd = openSync(`/sys/fs/cgroup/${file}`, 'r');
      return () => readBuffer.toString('latin1', 0, readSync(fd, readBuffer, 0, readBuffer.length, 0));
    } catch {
      // This file belongs to the other cgroup version, so try the next one.
    }
  }
  return () => '';
}

const readMemoryEvents = createFileReader('memory.events', 'memory/memory.oom_control');
const readMemoryUsage = createFileReader('memory.current', 'memory/memory.usage_in_bytes');
const readCpuUsage = createFileReader('cpu.stat', 'cpuacct/cpuacct.usage');

const pidsReaders = {
  used: createFileReader('pids.current', 'pids/pids.current'),
  limit: createFileReader('pids.max', 'pids/pids.max'),
};

export function countPidsInUse(): number {
  return Number(pidsReaders.used());
}

export function countFreePids(): number {
  return (Number(pidsReaders.limit()) || Infinity) - countPidsInUse();
}

export function countOomKills(): number {
  return Number(/^oom_kill (\d+)/m.exec(readMemoryEvents())?.[1] ?? 0);
}

export function readResourceUsage(): { cpuSeconds: number; memoryBytes: number } {
  const text = readCpuUsage();
  const microseconds = /^usage_usec (\d+)/m.exec(text)?.[1];
  return {
    cpuSeconds: microseconds ? Number(microseconds) / 1e6 : Number(text) / 1e9 || 0,
    memoryBytes: Number(readMemoryUsage()) || 0,
  };
}
