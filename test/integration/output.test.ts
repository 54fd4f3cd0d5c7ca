import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import {
  LOCAL_LINUX_REQUIREMENT,
  MIB,
  skipUnlessMet,
  startTestGateway,
  useSharedGateway,
} from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { readMessages, openRawRequest, rpc } from '../support/clients/raw-http.js';

const gateway = useSharedGateway({ policy: shellPolicy() });
const md5 = (bytes) => createHash('md5').update(bytes).digest('hex');

test('paging returns every byte of 20 MB of output', async () => {
  const room = await gateway.room();
  const result = await room.sh('head -c 20000000 /dev/urandom | tee copy; md5sum < copy >&2');
  expect(result).toMatchObject({ status: 'succeeded', truncated: true, stdoutBytes: 20_000_000 });
  const { bytes, skipped } = await room.output(result.operationId, { encoding: 'base64' });
  expect([`${md5(bytes)}  -\n`, skipped]).toEqual([result.stderr, 0]);
});

test('text pages never split a character or an escape code, during or after the operation', async () => {
  const room = await gateway.room();
  const id = await room.start(
    String.raw`yes "$(printf '\033[32m€😀\033[0m.')" | head -n 3000; echo all >&2; ${untilFile('go')}`,
  );
  await expect
    .poll(async () => (await room.call('operation_status', { operationId: id })).stdoutBytes)
    .toBe(3000 * 18);
  const readAllPages = async () => (await room.output(id, { maxBytes: 1025 })).bytes.toString();
  expect(await readAllPages()).toBe('€😀.\n'.repeat(3000));
  await room.write('go');
  expect((await room.wait(id)).stdout).toMatch(/^(€😀\.\n)+[€😀.]*\n\[… \d+ bytes left out …\]\n[€😀.\n]+$/u);
  expect(await readAllPages()).toBe('€😀.\n'.repeat(3000));
  expect((await room.output(id, { stream: 'stderr' })).bytes.toString()).toBe('started\nall\n');
});

test('1 GB of output uses little memory in the gateway and roomd, and its head and tail are kept', async (context) => {
  skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT);
  const testGateway = await startTestGateway({ policy: shellPolicy() });
  const room = await testGateway.room();
  const readRoomdPeakMemory = async () =>
    1024 * Number(/VmHWM:\s+(\d+)/.exec(await room.out('cat /proc/$PPID/status'))[1]);
  const before = { roomd: await readRoomdPeakMemory(), gateway: testGateway.memory('VmHWM') };

  const result = await room.sh('echo first; dd if=/dev/zero bs=1M count=1024 2>/dev/null; echo last', {
    onprogress() {},
  });
  expect(result).toMatchObject({ status: 'succeeded', truncated: true, stdoutBytes: 1024 * MIB + 11 });
  expect(result.stdout).toMatch(/^first\n\0+\n\[… \d+ bytes left out …\]\n\0+last\n$/);
  // Buffering the output would take 1 GB.
  expect((await readRoomdPeakMemory()) - before.roomd).toBeLessThan(192 * MIB);
  expect(testGateway.memory('VmHWM') - before.gateway).toBeLessThan(256 * MIB);

  const { bytes, skipped } = await room.output(result.operationId, { encoding: 'base64' });
  expect([bytes.length, bytes.length + skipped]).toEqual([32 * MIB + 256 * 1024, result.stdoutBytes]);
  expect(bytes.subarray(-5).toString()).toBe('last\n');
});

test('a client that does not read does not block the command, and gets only the progress that its connection can take', async () => {
  const room = await gateway.room();
  // Each NUL takes six bytes as JSON, so sixty full notifications would come to 45 MB.
  const script = 'for i in $(seq 60); do head -c 70000 /dev/zero; sleep 0.15; done';
  const body = rpc('tools/call', { name: 'sh', arguments: { script }, _meta: { progressToken: 1 } });
  const response = await openRawRequest(`${gateway.url}/rooms/${room.name}/mcp`, { token: room.token, body });
  await expect
    .poll(async () => (await room.call('operation_status')).operations)
    .toMatchObject([{ status: 'succeeded' }]);

  const { messages, json } = await readMessages(response);
  expect(json.result.structuredContent.stdoutBytes).toBe(60 * 70_000);
  const streamed = messages
    .flatMap(({ params }) => params?._meta['warroom/output'] ?? [])
    .reduce((sum, { text }) => sum + text.length, 0);
  expect(streamed).toBeGreaterThan(0);
  expect(streamed).toBeLessThan(40 * 64 * 1024);
});

test('stored output is trimmed to the tenant’s limit, oldest first, and operation statuses are kept', async () => {
  const testGateway = await startTestGateway({
    policy: shellPolicy(),
    flags: ['--output-limit', '1.5Mi', '--reconcile-interval', '500ms'],
  });
  const [room, neighbour] = [await testGateway.room(), await testGateway.room({ tenant: 'globex' })];
  const ids = [];
  for (const caller of [neighbour, room, room])
    ids.push((await caller.sh('head -c 700000 /dev/zero')).operationId);
  await expect.poll(async () => (await room.output(ids[1])).skipped).toBe(700_000);
  expect((await room.output(ids[2])).bytes).toHaveLength(700_000);
  expect((await neighbour.output(ids[0])).bytes).toHaveLength(700_000);
  expect(await room.wait(ids[1])).toMatchObject({ status: 'succeeded', stdout: '', truncated: true });
});

test('audit and operation records are deleted after their retention periods, except for a running operation', async () => {
  const flags = ['--audit-retention', '1s', '--operation-retention', '3s', '--reconcile-interval', '500ms'];
  const testGateway = await startTestGateway({ policy: shellPolicy(), flags });
  const room = await testGateway.room();
  const running = await room.start('sleep 999');
  const { operationId } = await room.sh('true');
  await expect
    .poll(async () => (await room.call('operation_status', { operationId })).code)
    .toBe('not_found');
  await expect.poll(() => testGateway.audit()).toEqual([]);
  expect((await room.call('operation_status', { operationId: running })).status).toBe('running');
});
