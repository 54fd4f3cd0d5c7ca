import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { writeFiles } from '../test/support/files.js';
import { readCpuTimes } from './process-usage.js';
import { ECHO, echo, median, HIGH_LIMITS, formatNumber, measureMs } from './harness.js';

const IDLE_MS = 20_000;
const CONTROL_MS = 5000;
const EDITS = 5;

const buildBasePolicy = (version) => ({
  version: 1,
  sandboxes: { default: { warm: 0 } },
  tools: {
    echo: ECHO,
    ...Object.fromEntries(
      Array.from({ length: 99 }, (_, index) => [
        `tool_${index}`,
        { ...ECHO, description: `Version ${version}.` },
      ]),
    ),
  },
  roles: { engineer: { tools: ['*'] } },
  limits: HIGH_LIMITS,
});

/** The kinds of change that a tenant's layer makes. The layers cycle through them. */
const LAYER_BUILDERS = [
  (index) => ({ limits: { rooms: 1 + index } }),
  (index) => ({ tools: { [`own_${index}`]: ECHO } }),
  (index) => ({ roles: { [`own-${index}`]: { tools: ['tool_1*'] } } }),
  (index) => ({ sandboxes: { default: { warm: 0, pids: 100 + index } } }),
];
const getLayerPath = (index) => `tenants/tenant-${index}/policy.yaml`;

/**
 * Edits the policy while another tenant calls continuously. Returns that tenant's slowest call (`stall`) and the time
 * until the reload (`delay`), both in milliseconds.
 */
async function timePolicyEdit(gateway, bystander, directory, files) {
  const countReloads = () => gateway.logs.split('the policy was reloaded').length;
  const before = countReloads();
  let stall = 0;
  const delay = await measureMs(async () => {
    writeFiles(directory, files);
    while (countReloads() === before) {
      if (gateway.logs.includes('has an error')) throw new Error(`The edit failed:\n${gateway.logs}`);
      stall = Math.max(stall, await measureMs(() => echo(bystander)));
    }
  });
  return { stall, delay };
}

async function measureWithLayerCount(run, count) {
  const directory = mkdtempSync(join(tmpdir(), 'warroom-bench-'));
  run.defer(() => rmSync(directory, { recursive: true }));
  writeFiles(directory, { 'policy.yaml': buildBasePolicy(0) });
  for (let index = 0; index < count; index++)
    writeFiles(directory, { [getLayerPath(index)]: LAYER_BUILDERS[index % LAYER_BUILDERS.length](index) });
  const gateway = await run.startGateway({ flags: ['--policy', directory] });

  // Let the garbage from startup be collected before idle CPU is measured.
  await sleep(IDLE_MS);
  const readCpuMs = () => readCpuTimes(gateway.process.pid).gateway;
  const cpuBefore = readCpuMs();
  const idleMs = await measureMs(() => sleep(IDLE_MS));
  const idle = (100 * (readCpuMs() - cpuBefore)) / idleMs;

  const bystander = await gateway.room({ tenant: 'bystander' });
  for (let round = 0; round < 300; round++) await echo(bystander);
  // As a control, time calls without an edit. This shows how much of a stall the machine itself causes.
  let noise = 0;
  for (const end = performance.now() + CONTROL_MS; performance.now() < end;)
    noise = Math.max(noise, await measureMs(() => echo(bystander)));
  const edits = [];
  for (let round = 0; round < EDITS; round++) {
    const files = { [getLayerPath((round * 7919) % count)]: { tools: { edited: ECHO } } };
    edits.push(await timePolicyEdit(gateway, bystander, directory, files));
  }
  const base = await timePolicyEdit(gateway, bystander, directory, { 'policy.yaml': buildBasePolicy(1) });
  await run.cleanUp();
  return {
    idle,
    noise,
    stall: Math.max(...edits.map(({ stall }) => stall)),
    delay: median(edits.map(({ delay }) => delay)),
    baseStall: base.stall,
    baseDelay: base.delay,
  };
}

const MEASURES = [
  ['idle', 'idle gateway', '% of a core', 3],
  ['stall', 'slowest call while a layer is edited', 'ms', 100],
  ['baseStall', 'slowest call while the base is edited', 'ms', 100],
  ['delay', 'time until a layer’s edit applies', 'ms'],
  ['baseDelay', 'time until the base’s edit applies', 'ms'],
];

/** Measures idle CPU and the cost of policy reloads, with 1,000 and with 10,000 tenant layers. */
export async function measurePolicyLayers(run) {
  const few = await measureWithLayerCount(run, 1000);
  const control = `without an edit ${formatNumber(few.noise)} ms`;
  for (const [key, name, unit, atMost] of MEASURES)
    run.report(`${name}, 1,000 layers`, /stall/i.test(key) ? control : '', few[key], unit, { atMost });
  const many = await measureWithLayerCount(run, 10_000);
  for (const [key, name, unit] of MEASURES) {
    const figures = `${formatNumber(many[key])} ${unit}; ${formatNumber(few[key])} ${unit}`;
    run.report(`${name}, 10,000 layers against 1,000`, figures, many[key] / few[key], '×', { atMost: 10 });
  }
}
