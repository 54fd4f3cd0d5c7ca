import { setTimeout as sleep } from 'node:timers/promises';
import { Gateway } from '../test/support/gateway/gateway.js';
import { SHELL } from '../test/support/policy/shell-policy.js';

export const MB = 1e6;
export const ECHO = {
  description: 'Print a word.',
  run: 'echo {{text}}',
  params: { text: { required: true } },
};
/** Limits that no benchmark reaches. Admission control stays on, so its cost is included. */
export const HIGH_LIMITS = { rooms: 1000, callsPerMinute: 100_000_000 };

export const percentile = (samples, fraction) =>
  samples.toSorted((a, b) => a - b)[Math.ceil(samples.length * fraction) - 1];
export const median = (samples) => percentile(samples, 0.5);
export const formatNumber = (value) => String(Number(value.toPrecision(3)));

export async function measureMs(work) {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

export function expectHello(output) {
  if (output !== 'hello\n')
    throw new Error(`Expected "hello", but the call returned ${JSON.stringify(output)}.`);
}

export async function echo({ callTool }) {
  expectHello((await callTool({ name: 'echo', arguments: { text: 'hello' } })).content[0].text);
}

/**
 * Times the contenders in alternating blocks of calls, so that changes in the machine's load affect all of them
 * equally. A contender is a function, or `{ call, calls }` to set its own block size. Returns each contender's
 * durations in milliseconds, without those of the `warmUp` rounds.
 */
export async function timeInterleaved(contenders, { rounds, block, warmUp = 0 }) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (const [name, contender] of Object.entries(contenders)) {
      const { call, calls = block } = typeof contender === 'function' ? { call: contender } : contender;
      for (let index = 0; index < calls; index++) {
        const ms = await measureMs(call);
        if (round >= 0) samples[name].push(ms);
      }
      // Pause, so that one contender's background work is not counted against the next.
      await sleep(30);
    }
  }
  return samples;
}

/** Collects the results of one benchmark run, and cleans up what the run has started. */
export class BenchmarkRun {
  rows = [];
  bars = [];
  #cleanUps = [];

  /** Registers a function for `cleanUp` to call. The last one registered is called first. */
  defer(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  async cleanUp() {
    for (const cleanUp of this.#cleanUps.splice(0).reverse()) await cleanUp();
  }

  /** Starts a real gateway with the base image and the default sandbox quotas. */
  startGateway({ sandbox, tools, limits = HIGH_LIMITS, flags } = {}) {
    const policy = {
      version: 1,
      sandboxes: { default: { warm: 0, ...sandbox } },
      tools: { echo: ECHO, sh: SHELL, ...tools },
      roles: { engineer: { tools: ['*', 'room_*'] } },
      limits,
    };
    const gateway = new Gateway({ policy, flags, execArgv: process.env.BENCH_NODE_FLAGS?.split(' ') });
    this.defer(() => gateway.stop().then(() => gateway.dispose()));
    return gateway.start();
  }

  /** Adds a row to the results. The last argument is the target, `{ atMost }` or `{ atLeast }`, if there is one. */
  report(label, figures, value, unit, { atMost, atLeast } = {}) {
    const bound = atMost ?? atLeast;
    const target = bound === undefined ? '' : `${atMost === undefined ? '≥' : '≤'} ${formatNumber(bound)}`;
    const met =
      bound === undefined ? '' : value <= (atMost ?? Infinity) && value >= (atLeast ?? 0) ? 'yes' : '**no**';
    this.rows.push([label, figures, `${formatNumber(value)} ${unit}`, target, met]);
    console.error(`    ${this.rows.at(-1).join(' | ')}`);
  }
}

/** Opens `count` rooms, three at a time, and makes a call in each so that its container is running. */
export async function openRunningRooms(gateway, count, options) {
  const rooms = [];
  const openRooms = async () => {
    while (rooms.length < count) {
      const room = gateway.room(options);
      rooms.push(room);
      await echo(await room);
    }
  };
  await Promise.all([openRooms(), openRooms(), openRooms()]);
  return Promise.all(rooms);
}
