import { setTimeout as sleep } from 'node:timers/promises';
import { Gateway } from '../test/support/gateway.js';
import { SHELL } from '../test/support/policies.js';

export const MB = 1e6;
export const ECHO = {
  description: 'Print a word.',
  run: 'echo {{text}}',
  params: { text: { required: true } },
};
/** Admission stays on, with limits that a benchmark does not reach. */
export const ROOMY = { rooms: 1000, callsPerMinute: 100_000_000 };

export const percentile = (samples, share) =>
  samples.toSorted((a, b) => a - b)[Math.ceil(samples.length * share) - 1];
export const median = (samples) => percentile(samples, 0.5);
export const short = (value) => String(Number(value.toPrecision(3)));

export async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

export function expectHello(output) {
  if (output !== 'hello\n') throw new Error(`A call gave ${JSON.stringify(output)}.`);
}

export async function echo({ callTool }) {
  expectHello((await callTool({ name: 'echo', arguments: { text: 'hello' } })).content[0].text);
}

/** Times each contender in turn, a block of calls at a time, so that all meet the same state of the machine. */
export async function interleaved(contenders, { rounds, block, warmUp = 0 }) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (const [name, contender] of Object.entries(contenders)) {
      const { call, calls = block } = typeof contender === 'function' ? { call: contender } : contender;
      for (let turn = 0; turn < calls; turn++) {
        const ms = await timed(call);
        if (round >= 0) samples[name].push(ms);
      }
      // What one contender leaves the machine to do should not be charged to the next.
      await sleep(30);
    }
  }
  return samples;
}

/** What one run has started, and what it has found. */
export class Run {
  rows = [];
  bars = [];
  #cleanUps = [];

  later(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  async cleanUp() {
    for (const cleanUp of this.#cleanUps.splice(0).reverse()) await cleanUp();
  }

  /** A real gateway with the base image and the default quotas. */
  gateway({ sandbox, tools, limits = ROOMY, flags } = {}) {
    const policy = {
      version: 1,
      sandboxes: { default: { warm: 0, ...sandbox } },
      tools: { echo: ECHO, sh: SHELL, ...tools },
      roles: { engineer: { tools: ['*', 'room_*'] } },
      limits,
    };
    const gateway = new Gateway({ policy, flags, execArgv: process.env.BENCH_NODE_FLAGS?.split(' ') });
    this.later(() => gateway.stop().then(() => gateway.dispose()));
    return gateway.start();
  }

  /** `target` is `{ atMost }` or `{ atLeast }`, or is left out for a figure that is only reported. */
  report(measure, figures, value, unit, { atMost, atLeast } = {}) {
    const bound = atMost ?? atLeast;
    const target = bound === undefined ? '' : `${atMost === undefined ? '≥' : '≤'} ${short(bound)}`;
    const met =
      bound === undefined ? '' : value <= (atMost ?? Infinity) && value >= (atLeast ?? 0) ? 'yes' : '**no**';
    this.rows.push([measure, figures, `${short(value)} ${unit}`, target, met]);
    console.error(`    ${this.rows.at(-1).join(' | ')}`);
  }
}

/** Rooms whose containers are running. */
export async function liveRooms(gateway, count, options) {
  const rooms = [];
  const open = async () => {
    while (rooms.length < count) await echo(await rooms[rooms.push(gateway.room(options)) - 1]);
  };
  await Promise.all([open(), open(), open()]);
  return Promise.all(rooms);
}
