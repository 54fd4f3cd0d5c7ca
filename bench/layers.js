import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { writeFiles } from '../test/support/folders.js';
import { cpuTimes } from './processes.js';
import { ECHO, echo, median, ROOMY, short, timed } from './run.js';

const IDLE_MS = 20_000;
const CONTROL_MS = 5000;
const EDITS = 5;

const baseWith = (version) => ({
  version: 1,
  sandboxes: { default: { warm: 0 } },
  tools: {
    echo: ECHO,
    ...Object.fromEntries(
      Array.from({ length: 99 }, (_, at) => [`tool_${at}`, { ...ECHO, description: `Version ${version}.` }]),
    ),
  },
  roles: { engineer: { tools: ['*'] } },
  limits: ROOMY,
});

/** The kinds of change that a tenant's layer makes. The layers cycle through them. */
const KINDS = [
  (at) => ({ limits: { rooms: 1 + at } }),
  (at) => ({ tools: { [`own_${at}`]: ECHO } }),
  (at) => ({ roles: { [`own-${at}`]: { tools: ['tool_1*'] } } }),
  (at) => ({ sandboxes: { default: { warm: 0, pids: 100 + at } } }),
];
const fileOf = (at) => `tenants/tenant-${at}/policy.yaml`;

/**
 * Edits the policy while another tenant calls continuously. Returns that tenant's slowest call (`stall`) and the time
 * until the reload (`delay`), both in milliseconds.
 */
async function edit(gateway, bystander, folder, files) {
  const reloads = () => gateway.logs.split('the policy was reloaded').length;
  const before = reloads();
  let stall = 0;
  const delay = await timed(async () => {
    writeFiles(folder, files);
    while (reloads() === before) {
      if (gateway.logs.includes('has an error')) throw new Error(`The edit failed:\n${gateway.logs}`);
      stall = Math.max(stall, await timed(() => echo(bystander)));
    }
  });
  return { stall, delay };
}

async function measure(run, count) {
  const folder = mkdtempSync(join(tmpdir(), 'warroom-bench-'));
  run.defer(() => rmSync(folder, { recursive: true }));
  writeFiles(folder, { 'policy.yaml': baseWith(0) });
  for (let at = 0; at < count; at++) writeFiles(folder, { [fileOf(at)]: KINDS[at % KINDS.length](at) });
  const gateway = await run.startGateway({ flags: ['--policy', folder] });

  // Let the garbage from startup be collected before idle CPU is measured.
  await sleep(IDLE_MS);
  const cpu = () => cpuTimes(gateway.process.pid).gateway;
  const cpuBefore = cpu();
  const idleMs = await timed(() => sleep(IDLE_MS));
  const idle = (100 * (cpu() - cpuBefore)) / idleMs;

  const bystander = await gateway.room({ tenant: 'bystander' });
  for (let turn = 0; turn < 300; turn++) await echo(bystander);
  // As a control, time calls without an edit. This shows how much of a stall the machine itself causes.
  let noise = 0;
  for (const end = performance.now() + CONTROL_MS; performance.now() < end;)
    noise = Math.max(noise, await timed(() => echo(bystander)));
  const edits = [];
  for (let turn = 0; turn < EDITS; turn++) {
    const files = { [fileOf((turn * 7919) % count)]: { tools: { edited: ECHO } } };
    edits.push(await edit(gateway, bystander, folder, files));
  }
  const base = await edit(gateway, bystander, folder, { 'policy.yaml': baseWith(1) });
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
export async function layers(run) {
  const few = await measure(run, 1000);
  const control = `without an edit ${short(few.noise)} ms`;
  for (const [key, name, unit, atMost] of MEASURES)
    run.report(`${name}, 1,000 layers`, /stall/i.test(key) ? control : '', few[key], unit, { atMost });
  const many = await measure(run, 10_000);
  for (const [key, name, unit] of MEASURES) {
    const figures = `${short(many[key])} ${unit}; ${short(few[key])} ${unit}`;
    run.report(`${name}, 10,000 layers against 1,000`, figures, many[key] / few[key], '×', { atMost: 10 });
  }
}
