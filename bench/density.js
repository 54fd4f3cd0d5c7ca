import { setTimeout as sleep } from 'node:timers/promises';
import { engineMemory } from './processes.js';
import { echo, liveRooms, MB, median, short } from './run.js';
import { compare } from './scale.js';

const IDLE_MS = 30_000;

/** Returns a function that calls the next room each time. */
function inRotation(rooms) {
  let turn = 0;
  return () => echo(rooms[turn++ % rooms.length]);
}

/** Measures what idle rooms cost, and whether 200 running rooms slow down a call. */
export async function density(run) {
  const [small, large] = [await run.startGateway(), await run.startGateway()];
  const twenty = await liveRooms(small, 20);
  const engineBefore = engineMemory();
  const rooms = await liveRooms(large, 200);
  const perContainer = (engineMemory() - engineBefore) / 200;

  const sample = await Promise.all(rooms.slice(-10).map((room) => room.container()));
  const stats = () =>
    Promise.all(sample.map((container) => container.stats({ stream: false, 'one-shot': true })));
  const before = await stats();
  await sleep(IDLE_MS);
  const after = await stats();
  const memory = median(after.map((each) => each.memory_stats.usage));
  const cpuMs = median(
    after.map(
      (each, index) =>
        (each.cpu_stats.cpu_usage.total_usage - before[index].cpu_stats.cpu_usage.total_usage) / 1e6,
    ),
  );
  run.report(
    'idle room, memory in its cgroup',
    `the engine adds ${short(perContainer / MB)} MB for each`,
    memory / MB,
    'MB',
    { atMost: 15 },
  );
  run.report(
    'idle room, CPU',
    `${short(cpuMs)} ms in ${IDLE_MS / 1000} s`,
    (100 * cpuMs) / IDLE_MS,
    '% of a core',
  );

  // Warm up the small gateway, so that both have served the same number of calls before they are compared.
  for (let turn = 0; turn < 180; turn++) await echo(twenty[turn % 20]);
  await compare(
    run,
    'warm p50, 200 live rooms against 20',
    inRotation(twenty),
    inRotation(rooms.slice(0, 20)),
  );
  run.report('gateway with 200 rooms', 'peak resident', large.memory('VmHWM') / MB, 'MB', { atMost: 300 });
}
