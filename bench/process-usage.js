// Reads each component's CPU and memory usage from /proc. It needs Linux, with the engine on this machine.
import { readdirSync, readFileSync } from 'node:fs';

const TICK_MS = 10;

/** Returns an empty string if the process has exited. */
function readProcFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

const listPids = () => readdirSync('/proc').map(Number).filter(Boolean);
const isEngine = (pid) => /^(dockerd|containerd)/.test(readProcFile(pid, 'comm'));

/** Returns the total proportional set size (PSS), in bytes, of every Docker daemon, containerd and shim. */
export function readEngineMemory() {
  const readPss = (pid) => 1024 * Number(/^Pss:\s+(\d+)/m.exec(readProcFile(pid, 'smaps_rollup'))?.[1] ?? 0);
  return listPids()
    .filter(isEngine)
    .reduce((sum, pid) => sum + readPss(pid), 0);
}

/** Returns the CPU time that each component has used so far, in milliseconds. */
export function readCpuTimes(gatewayPid) {
  const times = { client: 0, gateway: 0, engine: 0, roomd: 0, command: 0 };
  for (const pid of listPids()) {
    const [user, system, childUser, childSystem] = readProcFile(pid, 'stat')
      .split(') ')
      .at(-1)
      .split(' ')
      .slice(11, 15)
      .map(Number);
    const isRoomd = readProcFile(pid, 'cmdline').startsWith('/.warroom/');
    const component =
      { [process.pid]: 'client', [gatewayPid]: 'gateway' }[pid] ??
      (isRoomd ? 'roomd' : isEngine(pid) && 'engine');
    if (component) times[component] += TICK_MS * (user + system);
    if (isRoomd) times.command += TICK_MS * (childUser + childSystem);
  }
  return times;
}
