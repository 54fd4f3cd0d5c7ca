// `npm run bench [-- PART...] [--chart FILE]`: runs the benchmarks and prints a Markdown table. Latencies are
// compared with baselines from the same run, because absolute times depend on the machine.
import { writeFileSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { connectDocker } from '../test/support/engines/docker.js';
import { renderChart } from './chart.js';
import { measureDensity } from './density.js';
import { measureFairness } from './fairness.js';
import { measureFirstCall, measureThroughput, measureWarmCall } from './latency.js';
import { measurePolicyLayers } from './policy-layers.js';
import { measureOutputFlood, measureDiskOvershoot } from './pressure.js';
import { BenchmarkRun } from './harness.js';
import { measureScale } from './scale.js';

const PARTS = {
  warm: measureWarmCall,
  first: measureFirstCall,
  throughput: measureThroughput,
  scale: measureScale,
  layers: measurePolicyLayers,
  fairness: measureFairness,
  flood: measureOutputFlood,
  overshoot: measureDiskOvershoot,
  density: measureDensity,
};

const { values, positionals } = parseArgs({ options: { chart: { type: 'string' } }, allowPositionals: true });
const unknown = positionals.find((name) => !Object.hasOwn(PARTS, name));
if (unknown) {
  console.error(`There is no part "${unknown}". The parts are: ${Object.keys(PARTS).join(', ')}.`);
  process.exit(2);
}

const run = new BenchmarkRun();
for (const name of positionals.length > 0 ? positionals : Object.keys(PARTS)) {
  console.error(`==> ${name}`);
  await PARTS[name](run).finally(() => run.cleanUp());
}

const { Version } = await connectDocker().version();
const machine = `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${release().split('-')[0]}`;
console.log(`\n${machine}, Docker ${Version}, Node ${process.versions.node}\n`);
console.log('| measure | figures | result | target | met |\n|---|---|---|---|---|');
for (const row of run.rows) console.log(`| ${row.join(' | ')} |`);
if (values.chart) writeFileSync(values.chart, renderChart(run.bars));
