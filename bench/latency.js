import { setTimeout as sleep } from 'node:timers/promises';
import { BUSYBOX, connectDocker, importBusybox } from '../test/support/engines/docker.js';
import { runInNewContainer, prepareDockerExec, startPlainServer } from './baselines.js';
import { readCpuTimes } from './process-usage.js';
import {
  echo,
  timeInterleaved,
  openRunningRooms,
  median,
  percentile,
  formatNumber,
  measureMs,
} from './harness.js';

/** Compares a call to a running room with baselines A and C, for both protocol versions. */
export async function measureWarmCall(run) {
  const gateway = await run.startGateway();
  const connectToPlainServer = await startPlainServer(run);
  const [modern, legacy] = [
    await gateway.room({ name: 'warm' }),
    await gateway.room({ name: 'warm', era: 'legacy' }),
  ];
  const contenders = {
    modern: () => echo(modern),
    plainModern: await connectToPlainServer('modern'),
    legacy: () => echo(legacy),
    plainLegacy: await connectToPlainServer('legacy'),
    exec: { call: await prepareDockerExec(run), calls: 3 },
  };
  const samples = await timeInterleaved(contenders, { rounds: 40, block: 50, warmUp: 10 });
  const exec = median(samples.exec);

  for (const [protocolVersion, warroomSamples, plainSamples] of [
    ['2026-07-28', samples.modern, samples.plainModern],
    ['2025-11-25', samples.legacy, samples.plainLegacy],
  ]) {
    const [p50, p99, unsandboxed] = [
      median(warroomSamples),
      percentile(warroomSamples, 0.99),
      median(plainSamples),
    ];
    run.report(
      `warm call p50, ${protocolVersion}`,
      `${formatNumber(p50)} ms; A ${formatNumber(exec)} ms`,
      p50 / exec,
      '× A',
      {
        atMost: 1 / 8,
      },
    );
    run.report(
      `warm call p50, ${protocolVersion}`,
      `${formatNumber(p50)} ms; C ${formatNumber(unsandboxed)} ms`,
      p50 / unsandboxed,
      '× C',
      { atMost: 1.25 },
    );
    run.report(`warm call p99, ${protocolVersion}`, `${formatNumber(p99)} ms`, p99 / exec, '× A’s p50', {
      atMost: 1 / 3,
    });
  }
  run.bars.push(
    { label: 'Warroom, warm call', ms: median(samples.modern), isWarroom: true },
    { label: 'C: MCP server with no sandbox', ms: median(samples.plainModern) },
    { label: 'A: docker exec', ms: exec },
  );
}

/** Compares the first call to a new room, with and without a warm pool, with baseline B. */
export async function measureFirstCall(run) {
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
      measured[name] = await measureMs(() => echo(room));
      await room.call('room_close', { deleteWorkspace: true });
      while ((await gateways.pooled.metric('warroom_pool_containers')) < 2) await sleep(100);
      await sleep(100);
    }
    measured.perCall = await measureMs(runInNewContainer);
    await sleep(100);
    if (round >= 0) for (const name of Object.keys(samples)) samples[name].push(measured[name]);
  }

  const [pooled, cold, otherImage, perCall] = Object.values(samples).map(median);
  run.report(
    'first call, pool ready',
    `${formatNumber(pooled)} ms; B ${formatNumber(perCall)} ms`,
    pooled / perCall,
    '× B',
    {
      atMost: 0.1,
    },
  );
  run.report('first call, pool empty', `${formatNumber(cold)} ms`, cold / perCall, '× B', { atMost: 0.7 });
  run.report(
    'first call, pool empty, not the base image',
    `${formatNumber(otherImage)} ms`,
    otherImage / perCall,
    '× B',
    {
      atMost: 0.7,
    },
  );
  run.bars.push(
    { label: 'Warroom, new room from the pool', ms: pooled, isWarroom: true },
    { label: 'Warroom, new room with no pool', ms: cold, isWarroom: true },
    { label: 'B: a container for each call', ms: perCall },
  );
}

async function measureCallsPerSecond(calls, ms) {
  let count = 0;
  const deadline = performance.now() + ms;
  const loop = async (call) => {
    for (; performance.now() < deadline; count++) await call();
  };
  const elapsedMs = await measureMs(() => Promise.all(calls.map(loop)));
  return (1000 * count) / elapsedMs;
}

/** Measures the calls per second in 16 rooms, and the CPU time that each component spends on a call. */
export async function measureThroughput(run) {
  const gateway = await run.startGateway();
  const rooms = await openRunningRooms(gateway, 16);
  const connectToPlainServer = await startPlainServer(run);
  const [warroomCalls, execCalls, plainCalls] = [rooms.map((room) => () => echo(room)), [], []];
  for (let count = 0; count < 16; count++) {
    execCalls.push(await prepareDockerExec(run));
    plainCalls.push(await connectToPlainServer('modern'));
  }
  const contenders = [warroomCalls, execCalls, plainCalls];
  const rates = contenders.map(() => []);
  await measureCallsPerSecond(warroomCalls, 10_000);
  await measureCallsPerSecond(plainCalls, 3000);
  for (let round = 0; round < 5; round++) {
    for (const [index, calls] of contenders.entries())
      rates[index].push(await measureCallsPerSecond(calls, 2000));
  }
  const [warroom, exec, unsandboxed] = rates.map(median);
  run.report(
    'calls a second, 16 rooms',
    `${formatNumber(warroom)}; A ${formatNumber(exec)}; C ${formatNumber(unsandboxed)}`,
    warroom / exec,
    '× A',
    { atLeast: 8 },
  );

  const countCalls = () => gateway.metric('warroom_tool_calls_total');
  const [callsBefore, before] = [await countCalls(), readCpuTimes(gateway.process.pid)];
  await measureCallsPerSecond(warroomCalls, 5000);
  const [after, calls] = [readCpuTimes(gateway.process.pid), (await countCalls()) - callsBefore];
  const cpuPerCall = Object.keys(after).map((component) => [
    component,
    (after[component] - before[component]) / calls,
  ]);
  const breakdown = cpuPerCall.map(([component, ms]) => `${component} ${ms.toFixed(1)}`).join('; ');
  run.report(
    'CPU for each of those calls',
    breakdown,
    cpuPerCall.reduce((sum, [, ms]) => sum + ms, 0),
    'ms',
  );
}
