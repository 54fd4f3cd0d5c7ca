import { setTimeout as sleep } from 'node:timers/promises';
import { readEngineMemory } from './process-usage.js';
import { echo, openRunningRooms, MB, median, formatNumber } from './harness.js';
import { compareLatency } from './scale.js';

const IDLE_MS = 30_000;

/** Returns a function that calls the next room each time. */
function createRoundRobinCall(targets) {
  let callCount = 0;
  return () => echo(targets[callCount++ % targets.length]);
}

/** Measures what idle rooms cost, and whether 200 running rooms slow down a call. */
export async function measureDensity(run) {
  const [small, large] = [await run.startGateway(), await run.startGateway()];
  const smallRooms = await openRunningRooms(small, 20);
  const engineMemoryBefore = readEngineMemory();
  const largeRooms = await openRunningRooms(large, 200);
  const perContainer = (readEngineMemory() - engineMemoryBefore) / 200;

  const sampledContainers = await Promise.all(largeRooms.slice(-10).map((room) => room.container()));
  const readStats = () =>
    Promise.all(sampledContainers.map((container) => container.stats({ stream: false, 'one-shot': true })));
  const before = await readStats();
  await sleep(IDLE_MS);
  const after = await readStats();
  const memory = median(after.map((stats) => stats.memory_stats.usage));
  const cpuMs = median(
    after.map(
      (stats, index) =>
        (stats.cpu_stats.cpu_usage.total_usage - before[index].cpu_stats.cpu_usage.total_usage) / 1e6,
    ),
  );
  run.report(
    'idle room, memory in its cgroup',
    `the engine adds ${formatNumber(perContainer / MB)} MB for each`,
    memory / MB,
    'MB',
    { atMost: 15 },
  );
  run.report(
    'idle room, CPU',
    `${formatNumber(cpuMs)} ms in ${IDLE_MS / 1000} s`,
    (100 * cpuMs) / IDLE_MS,
    '% of a core',
  );

  // Warm up the small gateway, so that both have served the same number of calls before they are compared.
  for (let callCount = 0; callCount < 180; callCount++) await echo(smallRooms[callCount % 20]);
  await compareLatency(
    run,
    'warm p50, 200 live rooms against 20',
    createRoundRobinCall(smallRooms),
    createRoundRobinCall(largeRooms.slice(0, 20)),
  );
  run.report('gateway with 200 rooms', 'peak resident', large.memory('VmHWM') / MB, 'MB', { atMost: 300 });
}
