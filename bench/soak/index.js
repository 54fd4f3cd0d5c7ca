// `npm run soak [-- --seed N --minutes M]`: 20 rooms make mixed calls while faults are injected at random. The seed
// determines each room's sequence of actions and the sequence of faults, but not how they interleave.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Gateway } from '../../test/support/gateway/gateway.js';
import { DOCKERD_REQUIREMENT, DedicatedDaemon } from '../../test/support/engines/dedicated-daemon.js';
import { SHELL, shellPolicy } from '../../test/support/policy/shell-policy.js';
import { MB, median, formatNumber } from '../harness.js';
import { Agent } from './agent.js';
import { GATEWAY_FAULTS, OTHER_FAULTS } from './faults.js';
import { createSeededRandom } from './random.js';

const ROOMS = 20;
const MAX_GROWTH = 1.15;

const { values } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, minutes: { type: 'string', default: '6' } },
});
const [seed, minutes] = [Number(values.seed), Number(values.minutes)];
if (!Number.isInteger(seed) || !(minutes >= 1 && minutes <= 240))
  throw new Error('--seed must be an integer, and --minutes must be from 1 to 240.');
if (!DOCKERD_REQUIREMENT[0]) throw new Error(`The soak test needs ${DOCKERD_REQUIREMENT[1]}.`);

const engine = await new DedicatedDaemon().start();
const gateway = new Gateway({
  policy: shellPolicy({
    sandbox: { warm: 2, pids: 64, cpus: 0.5 },
    tools: { brief: { ...SHELL, timeout: '1s' } },
    rooms: { idle: '20s' },
  }),
  flags: ['--reconcile-interval', '5s'],
  env: { DOCKER_HOST: engine.url },
});

try {
  await gateway.start();
  const tally = new Map();
  const count = (event) => tally.set(event, (tally.get(event) ?? 0) + 1);
  const agents = Array.from(
    { length: ROOMS },
    (_, index) => new Agent(gateway, index, createSeededRandom(seed * 100 + index), count),
  );
  const startedAt = Date.now();
  const progress = () => (Date.now() - startedAt) / (minutes * 60_000);
  const agentLoops = agents.map((agent) => agent.work(() => progress() < 1));

  // The gateway is restarted only in the first third of the run, so that one process lives long enough to reveal a
  // memory leak.
  const memorySamples = [];
  const sampler = setInterval(() => progress() > 0.5 && memorySamples.push(gateway.memory() / MB), 1000);
  const random = createSeededRandom(seed);
  for (let remainingFaults = []; progress() < 1; await sleep(2000 + random.below(4000))) {
    if (remainingFaults.length === 0)
      remainingFaults = random.shuffled(Object.entries({ ...GATEWAY_FAULTS, ...OTHER_FAULTS }));
    const [name, inject] = remainingFaults.pop();
    if (name in GATEWAY_FAULTS && progress() > 1 / 3) continue;
    await inject({ gateway, engine, agent: random.pick(agents) });
    count(`fault: ${name}`);
  }
  clearInterval(sampler);
  await Promise.all(agentLoops);

  const problems = (await Promise.all(agents.map((agent) => agent.verifyAndDelete()))).flat();
  await sleep(6000);
  if ((await gateway.stop()) !== 0) problems.push('the gateway did not stop cleanly');
  const [containers, volumes] = [await gateway.containers(), await gateway.volumes()];
  if (containers.length + volumes.length > 0)
    problems.push(`${containers.length} containers and ${volumes.length} volumes leaked`);
  if (gateway.logs.includes('failed in the gateway')) problems.push('the gateway logged an internal error');
  const third = Math.ceil(memorySamples.length / 3);
  const [early, late] = [median(memorySamples.slice(0, third)), median(memorySamples.slice(-third))];
  if (!(late <= early * MAX_GROWTH)) problems.push('the gateway’s memory grew');

  console.log(`seed ${seed}, ${minutes} minutes, ${ROOMS} rooms`);
  for (const [event, times] of [...tally].sort()) console.log(`${String(times).padStart(7)}  ${event}`);
  console.log(
    `gateway memory: ${formatNumber(early)} MB after half of the run, ${formatNumber(late)} MB at its end`,
  );
  console.log(
    problems.length > 0
      ? `FAILED\n${problems.join('\n')}`
      : 'No acknowledged write was lost, no command ran twice, and nothing leaked.',
  );
  process.exitCode = problems.length > 0 ? 1 : 0;
} finally {
  await engine.revive();
  await gateway.dispose();
  await engine.dispose();
}
