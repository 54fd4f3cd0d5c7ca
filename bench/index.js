// `npm run bench [-- PART...] [--chart FILE]`: runs the benchmarks and prints a Markdown table. Latencies are
// compared with baselines from the same run, because absolute times depend on the machine.
import { writeFileSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { connectDocker } from '../test/support/docker.js';
import { chartOf } from './chart.js';
import { density } from './density.js';
import { fairness } from './fairness.js';
import { firstCall, throughput, warmCall } from './latency.js';
import { layers } from './layers.js';
import { flood, overshoot } from './pressure.js';
import { Run } from './run.js';
import { scale } from './scale.js';

const PARTS = {
  warm: warmCall,
  first: firstCall,
  throughput,
  scale,
  layers,
  fairness,
  flood,
  overshoot,
  density,
};

const { values, positionals } = parseArgs({ options: { chart: { type: 'string' } }, allowPositionals: true });
const unknown = positionals.find((name) => !Object.hasOwn(PARTS, name));
if (unknown) {
  console.error(`There is no part "${unknown}". The parts are: ${Object.keys(PARTS).join(', ')}.`);
  process.exit(2);
}

const run = new Run();
for (const name of positionals.length > 0 ? positionals : Object.keys(PARTS)) {
  console.error(`==> ${name}`);
  await PARTS[name](run).finally(() => run.cleanUp());
}

const { Version } = await connectDocker().version();
const machine = `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${release().split('-')[0]}`;
console.log(`\n${machine}, Docker ${Version}, Node ${process.versions.node}\n`);
console.log('| measure | figures | result | target | met |\n|---|---|---|---|---|');
for (const row of run.rows) console.log(`| ${row.join(' | ')} |`);
if (values.chart) writeFileSync(values.chart, chartOf(run.bars));
