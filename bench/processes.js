// Reads each component's CPU and memory usage from /proc. It needs Linux, with the engine on this machine.
import { readdirSync, readFileSync } from 'node:fs';

const TICK_MS = 10;

/** Returns an empty string if the process has exited. */
function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

const pids = () => readdirSync('/proc').map(Number).filter(Boolean);
const isEngine = (pid) => /^(dockerd|containerd)/.test(procFile(pid, 'comm'));

/** Returns the total proportional set size (PSS), in bytes, of every Docker daemon, containerd and shim. */
export function engineMemory() {
  const sizeOf = (pid) => 1024 * Number(/^Pss:\s+(\d+)/m.exec(procFile(pid, 'smaps_rollup'))?.[1] ?? 0);
  return pids()
    .filter(isEngine)
    .reduce((sum, pid) => sum + sizeOf(pid), 0);
}

/** Returns the CPU time that each component has used so far, in milliseconds. */
export function cpuTimes(gatewayPid) {
  const times = { client: 0, gateway: 0, engine: 0, roomd: 0, command: 0 };
  for (const pid of pids()) {
    const [user, system, childUser, childSystem] = procFile(pid, 'stat')
      .split(') ')
      .at(-1)
      .split(' ')
      .slice(11, 15)
      .map(Number);
    const isRoomd = procFile(pid, 'cmdline').startsWith('/.warroom/');
    const part =
      { [process.pid]: 'client', [gatewayPid]: 'gateway' }[pid] ??
      (isRoomd ? 'roomd' : isEngine(pid) && 'engine');
    if (part) times[part] += TICK_MS * (user + system);
    if (isRoomd) times.command += TICK_MS * (childUser + childSystem);
  }
  return times;
}
