// Benchmarks an installed Helm release on its cluster: `node bench/cluster.js NAMESPACE RELEASE URL`. It kills and
// upgrades the release's gateways, so never run it against a release that is in use. See docs/reference/performance.md.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { findHelm } from '../scripts/setup/helm.js';
import { ROOT, logStep } from '../scripts/setup/shell.js';
import { connect, RoomClient } from '../test/support/clients/room-client.js';
import { timeInterleaved, MB, median, percentile, formatNumber, measureMs } from './harness.js';

const [namespace, release, url] = process.argv.slice(2);
if (!url)
  throw new Error('Usage: node bench/cluster.js NAMESPACE RELEASE URL (a URL of the release’s Service)');

const runInNamespace = async (command, ...args) =>
  (await promisify(execFile)(command, ['-n', namespace, ...args])).stdout.trim();
const selector = `app.kubernetes.io/instance=${release},app.kubernetes.io/component=gateway`;

async function listReadyGateways() {
  const { items } = JSON.parse(await runInNamespace('kubectl', 'get', 'pods', '-l', selector, '-o', 'json'));
  const readyPods = items.filter(
    ({ metadata, status }) => !metadata.deletionTimestamp && status.containerStatuses?.[0].ready,
  );
  return readyPods.map(({ metadata, status: { podIP } }) => ({
    name: metadata.name,
    url: `http://${podIP.includes(':') ? `[${podIP}]` : podIP}:8787`,
  }));
}

const execInGateway = ({ name }, ...command) => runInNamespace('kubectl', 'exec', name, '--', ...command);
const [first, second] = await listReadyGateways();
assert(second, 'The release needs two replicas.');
const tenant = `bench-${Date.now()}`;
const token = await execInGateway(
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
const openRoom = async (name, baseUrl = url) =>
  new RoomClient(undefined, await connect(`${baseUrl}/rooms/${name}/mcp`, token));

/** Calls a tool, waits for its operation to finish, and asserts that it succeeded. */
async function callToSuccess(room, tool, args) {
  let result = await room.call(tool, args);
  while (result.status === 'running') result = await room.wait(result.operationId);
  assert.equal(result.status, 'succeeded', JSON.stringify(result));
  return result;
}

const echo = async (room) =>
  assert.equal((await callToSuccess(room, 'echo', { text: 'hello' })).stdout, 'hello\n');
const report = (measure, samples) =>
  console.log(
    `| ${measure} | ${formatNumber(median(samples))} ms | ${formatNumber(percentile(samples, 0.99))} ms | ${samples.length} |`,
  );

/**
 * Starts an operation through one replica, injects a fault, and asserts that the operation finishes and ran exactly
 * once. `injectFault` returns the URL to use afterwards.
 */
async function assertOperationSurvives(name, replica, injectFault) {
  const script = 'echo once >> runs; until [ -e go ]; do sleep 0.1; done; cat runs';
  const operationId = await (await openRoom(name, replica.url)).start(script);
  const urlAfterFault = await injectFault();
  const room = await openRoom(name, urlAfterFault);
  const ms = await measureMs(() => room.write('go'));
  assert.equal((await callToSuccess(room, 'operation_wait', { operationId })).stdout, 'once\n');
  await room.call('room_close', { deleteWorkspace: true });
  console.log(`${name}: the operation finished and ran once. The next call took ${formatNumber(ms)} ms.`);
}

logStep('A typical job');
const project = await openRoom('project');
await project.write('hello.py', 'print(6 * 7)');
const job =
  'python3 hello.py && git init -q && git add . && git -c user.name=a -c user.email=a@b commit -qm hello';
assert.equal((await callToSuccess(project, 'sh', { script: job })).stdout, '42\n');

logStep('Latency');
const [directRoom, forwardedRoom] = [await openRoom('warm', first.url), await openRoom('warm', second.url)];
const warm = await timeInterleaved(
  { direct: () => echo(directRoom), forwarded: () => echo(forwardedRoom) },
  { rounds: 10, block: 50, warmUp: 4 },
);
report('warm call, at the replica that holds the room', warm.direct);
report('warm call, through another', warm.forwarded);
const starts = { pool: [], cold: [] };
for (let index = 0; index < 8; index++) {
  const room = await openRoom(`new-${index}`, first.url);
  await sleep(8000);
  starts.pool.push(await measureMs(() => echo(room)));
  await sleep(8000);
  await room.call('room_close');
  starts.cold.push(await measureMs(() => echo(room)));
  await room.call('room_close', { deleteWorkspace: true });
}
report('first call, pool ready', starts.pool);
report('first call of a returning room, in a new Pod', starts.cold);
console.log(
  `An idle room has ${formatNumber((await directRoom.call('room_info')).containers[0].memoryBytes / MB)} MB in its cgroup.`,
);

logStep('Faults');
await assertOperationSurvives('killed', first, async () => {
  // Kubernetes always sends SIGTERM first. To test a real crash, set BENCH_KILL to a program that kills the Pod's
  // process on its node.
  if (process.env.BENCH_KILL) await promisify(execFile)(process.env.BENCH_KILL, [first.name]);
  else await runInNamespace('kubectl', 'delete', 'pod', first.name, '--force', '--grace-period=0');
  return second.url;
});
await assertOperationSurvives('upgraded', second, async () => {
  const change = `podAnnotations.bench=${tenant}`;
  await runInNamespace(
    findHelm(),
    'upgrade',
    release,
    `${ROOT}helm`,
    '--reuse-values',
    '--set',
    change,
    '--wait',
  );
  await runInNamespace('kubectl', 'wait', '--for=delete', `pod/${second.name}`, '--timeout=2m').catch(
    () => {},
  );
  return url;
});
for (const name of ['project', 'warm'])
  await (await openRoom(name)).call('room_close', { deleteWorkspace: true });
process.exit(0);
