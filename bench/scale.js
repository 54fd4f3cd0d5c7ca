import { join } from 'node:path';
import Database from 'libsql';
import { ECHO, echo, timeInterleaved, median, formatNumber } from './harness.js';

/** Reports the ratio of the median latency of the call `large` to that of the call `small`. */
export async function compareLatency(run, label, small, large) {
  const samples = await timeInterleaved({ small, large }, { rounds: 20, block: 50, warmUp: 8 });
  const [smallMs, largeMs] = [median(samples.small), median(samples.large)];
  run.report(label, `${formatNumber(largeMs)} ms; ${formatNumber(smallMs)} ms`, largeMs / smallMs, '×', {
    atMost: 1.2,
  });
}

const buildTools = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`tool_${index}`, ECHO]));

async function prepareCall(gateway) {
  const room = await gateway.room();
  return () => echo(room);
}

/** Measures whether many tools, or a large audit log, slow down a call. */
export async function measureScale(run) {
  const [few, many] = [
    await run.startGateway({ tools: buildTools(100) }),
    await run.startGateway({ tools: buildTools(1000) }),
  ];
  await compareLatency(
    run,
    'warm p50, 1,000 tools against 100',
    await prepareCall(few),
    await prepareCall(many),
  );

  const [empty, full] = [await run.startGateway(), await run.startGateway()];
  await full.stop();
  const database = new Database(join(full.data, 'warroom.db'));
  const detail = {
    event: 'call',
    role: 'engineer',
    address: '127.0.0.1',
    arguments: { text: 'hello' },
    argv: ['echo', 'hello'],
    exitCode: 0,
    durationMs: 3,
  };
  database
    .prepare(
      `with recursive n(i) as (select 1 union all select i + 1 from n where i < 1000000)
       insert into audit (at, tenant, room, subject, tool, status, detail)
       select ? + i, 'acme', 'room-' || (i % 200), 'agent', 'echo', 'succeeded', ? from n`,
    )
    .run([Date.now() - 2_000_000, JSON.stringify(detail)]);
  database.exec('pragma wal_checkpoint(truncate)');
  database.close();
  await compareLatency(
    run,
    'warm p50, 1 million audit rows against none',
    await prepareCall(empty),
    await prepareCall(await full.start()),
  );
}
