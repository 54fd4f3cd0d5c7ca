import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { echo, openRunningRooms, percentile, HIGH_LIMITS, formatNumber, measureMs } from './harness.js';

/** Times the calls of a quiet tenant, which pauses after each one. */
async function timeQuietCalls(room, count) {
  const samples = [];
  for (let index = 0; index < count; index++) {
    samples.push(await measureMs(() => echo(room)));
    await sleep(20);
  }
  return samples;
}

/**
 * Compares a quiet tenant's p95 latency with and without a noisy tenant. `readLoadCounter` returns a metric that
 * rises while the noisy tenant saturates the gateway.
 */
async function measureWithNoisyTenant(run, label, limits, readLoadCounter) {
  const gateway = await run.startGateway({ limits });
  const [quiet] = await openRunningRooms(gateway, 1, { tenant: 'quiet' });
  const rooms = await openRunningRooms(gateway, 4, { tenant: 'noisy' });
  const noisy = fork(new URL('noisy-tenant.js', import.meta.url));
  run.defer(() => noisy.kill());
  const sendToNoisyTenant = (message) => noisy.send(message) && once(noisy, 'message');
  await sendToNoisyTenant({
    rooms: rooms.map(({ name, token }) => ({ url: `${gateway.url}/rooms/${name}/mcp`, token })),
  });

  for (let index = 0; index < 500; index++) await echo(quiet);
  const samples = { alone: [], loaded: [] };
  for (let round = 0; round < 3; round++) {
    const countBefore = await readLoadCounter(gateway);
    await sendToNoisyTenant('start');
    while ((await readLoadCounter(gateway)) < countBefore + 100) await sleep(500);
    samples.loaded.push(...(await timeQuietCalls(quiet, 120)));
    await sendToNoisyTenant('stop');
    await sleep(200);
    samples.alone.push(...(await timeQuietCalls(quiet, 120)));
  }
  const [alone, loaded] = [percentile(samples.alone, 0.95), percentile(samples.loaded, 0.95)];
  run.report(label, `${formatNumber(loaded)} ms; alone ${formatNumber(alone)} ms`, loaded / alone, '×', {
    atMost: 3,
  });
}

/** Measures how much a noisy tenant slows down a quiet one. */
export async function measureFairness(run) {
  const countQueueWaits = (queue) => (gateway) =>
    gateway.metric('warroom_queue_wait_seconds_count', { queue });
  const countNoisyCalls = (gateway) => gateway.metric('warroom_tool_calls_total', { tenant: 'noisy' });
  await measureWithNoisyTenant(
    run,
    'quiet tenant’s p95, another at the default limits',
    {},
    countQueueWaits('rate'),
  );
  await measureWithNoisyTenant(
    run,
    'quiet tenant’s p95, another with no rate limit',
    HIGH_LIMITS,
    countNoisyCalls,
  );
}
