import { setTimeout as sleep } from 'node:timers/promises';
import { BUSYBOX, connectDocker, importBusybox } from '../test/support/docker.js';
import { containerPerCall, dockerExec, plainServer } from './baselines.js';
import { cpuTimes } from './processes.js';
import { echo, interleaved, liveRooms, median, percentile, short, timed } from './run.js';

/** Compares a call to a running room with baselines A and C, for both protocol versions. */
export async function warmCall(run) {
  const gateway = await run.startGateway();
  const plain = await plainServer(run);
  const [modern, legacy] = [
    await gateway.room({ name: 'warm' }),
    await gateway.room({ name: 'warm', era: 'legacy' }),
  ];
  const contenders = {
    modern: () => echo(modern),
    plainModern: await plain('modern'),
    legacy: () => echo(legacy),
    plainLegacy: await plain('legacy'),
    exec: { call: await dockerExec(run), calls: 3 },
  };
  const samples = await interleaved(contenders, { rounds: 40, block: 50, warmUp: 10 });
  const exec = median(samples.exec);

  for (const [client, own, other] of [
    ['2026-07-28', samples.modern, samples.plainModern],
    ['2025-11-25', samples.legacy, samples.plainLegacy],
  ]) {
    const [p50, p99, unsandboxed] = [median(own), percentile(own, 0.99), median(other)];
    run.report(`warm call p50, ${client}`, `${short(p50)} ms; A ${short(exec)} ms`, p50 / exec, '× A', {
      atMost: 1 / 8,
    });
    run.report(
      `warm call p50, ${client}`,
      `${short(p50)} ms; C ${short(unsandboxed)} ms`,
      p50 / unsandboxed,
      '× C',
      { atMost: 1.25 },
    );
    run.report(`warm call p99, ${client}`, `${short(p99)} ms`, p99 / exec, '× A’s p50', { atMost: 1 / 3 });
  }
  run.bars.push(
    { label: 'Warroom, warm call', ms: median(samples.modern), isWarroom: true },
    { label: 'C: MCP server with no sandbox', ms: median(samples.plainModern) },
    { label: 'A: docker exec', ms: exec },
  );
}

/** Compares the first call to a new room, with and without a warm pool, with baseline B. */
export async function firstCall(run) {
  await importBusybox(connectDocker());
  const gateways = {
    pooled: await run.startGateway({ sandbox: { warm: 2 } }),
    cold: await run.startGateway(),
    otherImage: await run.startGateway({ sandbox: { image: BUSYBOX } }),
  };
  const samples = { pooled: [], cold: [], otherImage: [], perCall: [] };
  // The rounds below zero are a warm-up.
  for (let round = -3; round < 25; round++) {
    const measured = {};
    for (const [name, gateway] of Object.entries(gateways)) {
      const room = await gateway.room();
      measured[name] = await timed(() => echo(room));
      await room.call('room_close', { deleteWorkspace: true });
      while ((await gateways.pooled.metric('warroom_pool_containers')) < 2) await sleep(100);
      await sleep(100);
    }
    measured.perCall = await timed(containerPerCall);
    await sleep(100);
    if (round >= 0) for (const name of Object.keys(samples)) samples[name].push(measured[name]);
  }

  const [pooled, cold, other, each] = Object.values(samples).map(median);
  run.report('first call, pool ready', `${short(pooled)} ms; B ${short(each)} ms`, pooled / each, '× B', {
    atMost: 0.1,
  });
  run.report('first call, pool empty', `${short(cold)} ms`, cold / each, '× B', { atMost: 0.7 });
  run.report('first call, pool empty, not the base image', `${short(other)} ms`, other / each, '× B', {
    atMost: 0.7,
  });
  run.bars.push(
    { label: 'Warroom, new room from the pool', ms: pooled, isWarroom: true },
    { label: 'Warroom, new room with no pool', ms: cold, isWarroom: true },
    { label: 'B: a container for each call', ms: each },
  );
}

async function callsPerSecond(calls, ms) {
  let count = 0;
  const until = performance.now() + ms;
  const loop = async (call) => {
    for (; performance.now() < until; count++) await call();
  };
  const took = await timed(() => Promise.all(calls.map(loop)));
  return (1000 * count) / took;
}

/** Measures the calls per second in 16 rooms, and the CPU time that each component spends on a call. */
export async function throughput(run) {
  const gateway = await run.startGateway();
  const rooms = await liveRooms(gateway, 16);
  const plain = await plainServer(run);
  const [warroomCalls, execCalls, plainCalls] = [rooms.map((room) => () => echo(room)), [], []];
  for (let count = 0; count < 16; count++) {
    execCalls.push(await dockerExec(run));
    plainCalls.push(await plain('modern'));
  }
  const contenders = [warroomCalls, execCalls, plainCalls];
  const rates = contenders.map(() => []);
  await callsPerSecond(warroomCalls, 10_000);
  await callsPerSecond(plainCalls, 3000);
  for (let round = 0; round < 5; round++) {
    for (const [index, calls] of contenders.entries()) rates[index].push(await callsPerSecond(calls, 2000));
  }
  const [own, exec, unsandboxed] = rates.map(median);
  run.report(
    'calls a second, 16 rooms',
    `${short(own)}; A ${short(exec)}; C ${short(unsandboxed)}`,
    own / exec,
    '× A',
    { atLeast: 8 },
  );

  const counted = () => gateway.metric('warroom_tool_calls_total');
  const [callsBefore, before] = [await counted(), cpuTimes(gateway.process.pid)];
  await callsPerSecond(warroomCalls, 5000);
  const [after, calls] = [cpuTimes(gateway.process.pid), (await counted()) - callsBefore];
  const each = Object.keys(after).map((part) => [part, (after[part] - before[part]) / calls]);
  const parts = each.map(([part, ms]) => `${part} ${ms.toFixed(1)}`).join('; ');
  run.report(
    'CPU for each of those calls',
    parts,
    each.reduce((sum, [, ms]) => sum + ms, 0),
    'ms',
  );
}
