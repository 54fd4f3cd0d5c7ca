import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { echo, liveRooms, percentile, ROOMY, short, timed } from './run.js';

/** Times the calls of a quiet tenant, which pauses after each one. */
async function quietCalls(room, count) {
  const samples = [];
  for (let turn = 0; turn < count; turn++) {
    samples.push(await timed(() => echo(room)));
    await sleep(20);
  }
  return samples;
}

/**
 * Compares a quiet tenant's p95 latency with and without a noisy tenant. `readLoadCounter` returns a metric that
 * rises while the noisy tenant saturates the gateway.
 */
async function beside(run, measure, limits, isSaturated) {
  const gateway = await run.startGateway({ limits });
  const [quiet] = await liveRooms(gateway, 1, { tenant: 'quiet' });
  const rooms = await liveRooms(gateway, 4, { tenant: 'noisy' });
  const noisy = fork(new URL('noisy-tenant.js', import.meta.url));
  run.defer(() => noisy.kill());
  const tell = (message) => noisy.send(message) && once(noisy, 'message');
  await tell({ rooms: rooms.map(({ name, token }) => ({ url: `${gateway.url}/rooms/${name}/mcp`, token })) });

  for (let turn = 0; turn < 500; turn++) await echo(quiet);
  const samples = { alone: [], loaded: [] };
  for (let round = 0; round < 3; round++) {
    const waitsBefore = await isSaturated(gateway);
    await tell('start');
    while ((await isSaturated(gateway)) < waitsBefore + 100) await sleep(500);
    samples.loaded.push(...(await quietCalls(quiet, 120)));
    await tell('stop');
    await sleep(200);
    samples.alone.push(...(await quietCalls(quiet, 120)));
  }
  const [alone, loaded] = [percentile(samples.alone, 0.95), percentile(samples.loaded, 0.95)];
  run.report(measure, `${short(loaded)} ms; alone ${short(alone)} ms`, loaded / alone, '×', { atMost: 3 });
}

/** Measures how much a noisy tenant slows down a quiet one. */
export async function fairness(run) {
  const waits = (queue) => (gateway) => gateway.metric('warroom_queue_wait_seconds_count', { queue });
  const calls = (gateway) => gateway.metric('warroom_tool_calls_total', { tenant: 'noisy' });
  await beside(run, 'quiet tenant’s p95, another at the default limits', {}, waits('rate'));
  await beside(run, 'quiet tenant’s p95, another with no rate limit', ROOMY, calls);
}
