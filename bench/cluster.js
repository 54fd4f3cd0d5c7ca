// Benchmarks an installed Helm release on its cluster: `node bench/cluster.js NAMESPACE RELEASE URL`. It kills and
// upgrades the release's gateways, so never run it against a release that is in use. See docs/kubernetes.md.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { helmCommand } from '../scripts/setup/helm.js';
import { ROOT, say } from '../scripts/setup/shell.js';
import { connect, RoomClient } from '../test/support/clients.js';
import { interleaved, MB, median, percentile, short, timed } from './run.js';

const [namespace, release, url] = process.argv.slice(2);
if (!url)
  throw new Error('Usage: node bench/cluster.js NAMESPACE RELEASE URL (a URL of the release’s Service)');

const run = async (command, ...args) =>
  (await promisify(execFile)(command, ['-n', namespace, ...args])).stdout.trim();
const selector = `app.kubernetes.io/instance=${release},app.kubernetes.io/component=gateway`;

async function gateways() {
  const { items } = JSON.parse(await run('kubectl', 'get', 'pods', '-l', selector, '-o', 'json'));
  const serving = items.filter(
    ({ metadata, status }) => !metadata.deletionTimestamp && status.containerStatuses?.[0].ready,
  );
  return serving.map(({ metadata, status: { podIP } }) => ({
    name: metadata.name,
    url: `http://${podIP.includes(':') ? `[${podIP}]` : podIP}:8787`,
  }));
}

const inGateway = ({ name }, ...command) => run('kubectl', 'exec', name, '--', ...command);
const [first, second] = await gateways();
assert(second, 'The release needs two replicas.');
const tenant = `bench-${Date.now()}`;
const token = await inGateway(
  first,
  'warroom',
  'token',
  '--tenant',
  tenant,
  '--role',
  'engineer',
  '--room',
  '*',
);
const open = async (name, through = url) =>
  new RoomClient(undefined, await connect(`${through}/rooms/${name}/mcp`, token));

/** Calls a tool, waits for its operation to finish, and asserts that it succeeded. */
async function succeed(room, tool, args) {
  let result = await room.call(tool, args);
  while (result.status === 'running') result = await room.wait(result.operationId);
  assert.equal(result.status, 'succeeded', JSON.stringify(result));
  return result;
}

const echo = async (room) => assert.equal((await succeed(room, 'echo', { text: 'hello' })).stdout, 'hello\n');
const report = (measure, samples) =>
  console.log(
    `| ${measure} | ${short(median(samples))} ms | ${short(percentile(samples, 0.99))} ms | ${samples.length} |`,
  );

/**
 * Starts an operation through one replica, injects a fault, and asserts that the operation finishes and ran exactly
 * once. `injectFault` returns the URL to use afterwards.
 */
async function survives(name, through, fault) {
  const script = 'echo once >> runs; until [ -e go ]; do sleep 0.1; done; cat runs';
  const operationId = await (await open(name, through.url)).start(script);
  const resumed = await fault();
  const room = await open(name, resumed);
  const ms = await timed(() => room.write('go'));
  assert.equal((await succeed(room, 'operation_wait', { operationId })).stdout, 'once\n');
  await room.call('room_close', { deleteWorkspace: true });
  console.log(`${name}: the operation finished and ran once. The next call took ${short(ms)} ms.`);
}

say('A typical job');
const project = await open('project');
await project.write('hello.py', 'print(6 * 7)');
const job =
  'python3 hello.py && git init -q && git add . && git -c user.name=a -c user.email=a@b commit -qm hello';
assert.equal((await succeed(project, 'sh', { script: job })).stdout, '42\n');

say('Latency');
const [held, handedOn] = [await open('warm', first.url), await open('warm', second.url)];
const warm = await interleaved(
  { direct: () => echo(held), forwarded: () => echo(handedOn) },
  { rounds: 10, block: 50, warmUp: 4 },
);
report('warm call, at the replica that holds the room', warm.direct);
report('warm call, through another', warm.forwarded);
const starts = { pool: [], cold: [] };
for (let turn = 0; turn < 8; turn++) {
  const room = await open(`new-${turn}`, first.url);
  await sleep(8000);
  starts.pool.push(await timed(() => echo(room)));
  await sleep(8000);
  await room.call('room_close');
  starts.cold.push(await timed(() => echo(room)));
  await room.call('room_close', { deleteWorkspace: true });
}
report('first call, pool ready', starts.pool);
report('first call of a returning room, in a new Pod', starts.cold);
console.log(
  `An idle room has ${short((await held.call('room_info')).containers[0].memoryBytes / MB)} MB in its cgroup.`,
);

say('Faults');
await survives('killed', first, async () => {
  // Kubernetes always sends SIGTERM first. To test a real crash, set BENCH_KILL to a program that kills the Pod's
  // process on its node.
  if (process.env.BENCH_KILL) await promisify(execFile)(process.env.BENCH_KILL, [first.name]);
  else await run('kubectl', 'delete', 'pod', first.name, '--force', '--grace-period=0');
  return second.url;
});
await survives('upgraded', second, async () => {
  const change = `podAnnotations.bench=${tenant}`;
  await run(helmCommand(), 'upgrade', release, `${ROOT}helm`, '--reuse-values', '--set', change, '--wait');
  await run('kubectl', 'wait', '--for=delete', `pod/${second.name}`, '--timeout=2m').catch(() => {});
  return url;
});
for (const name of ['project', 'warm'])
  await (await open(name)).call('room_close', { deleteWorkspace: true });
process.exit(0);
