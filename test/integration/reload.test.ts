import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, renameSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { ToolListChangedNotificationSchema } from '@modelcontextprotocol/sdk/types.js';
import { expect, onTestFinished, test } from 'vitest';
import { hasProgram } from '../../scripts/setup/shell.js';
import { skipUnlessMet, startTestGateway, createTempDirectory } from '../support/fixtures.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const buildEchoPolicy = (word, more) =>
  shellPolicy({ tools: { say: { description: word, run: `echo ${word}`, wait: '10m' } }, ...more });
const serveDirectory = (directory) => startTestGateway({ flags: ['--policy', directory, '--drain', '1h'] });
const countReloads = (gateway, result = 'succeeded') =>
  gateway.metric('warroom_policy_reloads_total', { result });

/** Connects a client that counts its tools/list_changed notifications in `notifications.count`. */
async function connectListener(gateway, options) {
  const room = await gateway.room(options);
  const notifications = { count: 0 };
  if (options.era === 'legacy')
    room.client.setNotificationHandler(ToolListChangedNotificationSchema, () => void notifications.count++);
  else {
    room.client.setNotificationHandler('notifications/tools/list_changed', () => void notifications.count++);
    await room.client.listen({ toolsListChanged: true });
  }
  return Object.assign(room, { notifications });
}

test('an edit, a rename and a new layer are each reloaded, and only clients whose tools changed are notified', async () => {
  const directory = createDirectoryWith({
    'policy.yaml': buildEchoPolicy('one'),
    'tenants/globex/policy.yaml': { tools: { say: null } },
  });
  const gateway = await serveDirectory(directory);
  const rooms = await Promise.all(
    ['legacy', 'modern'].map((era) => connectListener(gateway, { era, name: era })),
  );
  const bystander = await connectListener(gateway, { era: 'modern', tenant: 'globex' });
  const expectAll = async (word, count) => {
    for (const room of rooms) {
      await expect.poll(() => room.notifications.count).toBe(count);
      expect((await room.call('say')).stdout).toBe(`${word}\n`);
    }
  };
  await expectAll('one', 0);
  writeFiles(directory, { 'policy.yaml': buildEchoPolicy('two') });
  await expectAll('two', 1);
  renameSync(
    join(writeFiles(directory, { '.swap': buildEchoPolicy('three') }), '.swap'),
    join(directory, 'policy.yaml'),
  );
  await expectAll('three', 2);
  writeFiles(directory, { 'tenants/acme/policy.yaml': { tools: buildEchoPolicy('own').tools } });
  await expectAll('own', 3);

  expect(bystander.notifications.count).toBe(0);
  await expect(bystander.call('say')).rejects.toMatchObject({ code: -32602 });
});

test('explain reports which layer defines a tool and a role', async () => {
  const directory = createDirectoryWith({
    'policy.yaml': buildEchoPolicy('base'),
    'tenants/acme/policy.yaml': { tools: buildEchoPolicy('own').tools },
  });
  const explained = await runWarroom([
    'explain',
    'say',
    '--role',
    'engineer',
    '--tenant',
    'acme',
    '--policy',
    directory,
  ]);
  expect(JSON.parse(explained.stdout).origins).toMatchObject({
    tool: { layer: 'tenants/acme' },
    role: { layer: 'base' },
  });
});

test('open notification streams do not delay a graceful shutdown', async () => {
  const directory = createDirectoryWith({ 'policy.yaml': buildEchoPolicy('one') });
  const gateway = await serveDirectory(directory);
  const rooms = await Promise.all(
    ['legacy', 'modern'].map((era) => connectListener(gateway, { era, name: era })),
  );
  for (const room of rooms) await room.call('say');
  // A notification proves that each stream is open.
  writeFiles(directory, { 'policy.yaml': buildEchoPolicy('two') });
  for (const room of rooms) await expect.poll(() => room.notifications.count).toBe(1);

  // The drain period is one hour, so waiting for the streams would make this time out.
  expect(await gateway.stop()).toBe(0);
});

test('a ConfigMap’s symlink swap causes one reload, however many files it changes', async () => {
  const directory = createTempDirectory();
  const publish = (version) => {
    const files = {
      'policy.yaml': { ...shellPolicy({ roles: { one: { tools: [`t${version}`] } } }), include: 'more.yaml' },
    };
    writeFiles(join(directory, `..${version}`), {
      ...files,
      'more.yaml': { tools: { [`t${version}`]: buildEchoPolicy('x').tools.say } },
    });
    symlinkSync(`..${version}`, join(directory, '..next'));
    renameSync(join(directory, '..next'), join(directory, '..data'));
  };
  publish(0);
  for (const name of ['policy.yaml', 'more.yaml']) symlinkSync(`..data/${name}`, join(directory, name));
  const gateway = await serveDirectory(directory);
  const { client } = await gateway.room({ role: 'one', era: 'legacy' });
  for (const version of [1, 2]) {
    publish(version);
    await expect.poll(async () => (await client.listTools()).tools[0].name).toBe(`t${version}`);
  }
  expect([await countReloads(gateway), await countReloads(gateway, 'failed')]).toEqual([2, 0]);
});

test('an invalid edit keeps the last good policy, with a log line and a metric, until it is fixed', async () => {
  const directory = createDirectoryWith({ 'policy.yaml': buildEchoPolicy('good') });
  const gateway = await serveDirectory(directory);
  const room = await gateway.room();
  writeFiles(directory, { 'policy.yaml': { ...buildEchoPolicy('bad'), include: 'later.yaml' } });
  await expect.poll(() => countReloads(gateway, 'failed')).toBe(1);
  await expect.poll(() => gateway.logs).toMatch(/policy.yaml:1:\d+: error: include.0.*last good one/);
  expect([(await room.call('say')).stdout, await gateway.metric('warroom_policy_current')]).toEqual([
    'good\n',
    0,
  ]);
  writeFiles(directory, { 'later.yaml': {} });
  await expect.poll(() => gateway.metric('warroom_policy_current')).toBe(1);
  expect((await room.call('say')).stdout).toBe('bad\n');
});

test('a changed sandbox applies to the next call and to the warm pool, while a running operation keeps the old one', async () => {
  const directory = createDirectoryWith({ 'policy.yaml': shellPolicy({ sandbox: { warm: 2, pids: 50 } }) });
  const gateway = await serveDirectory(directory);
  const room = await gateway.room();
  const PIDS = 'cat /sys/fs/cgroup/pids.max /sys/fs/cgroup/pids/pids.max 2>/dev/null; true';
  const operationId = await room.start(`echo kept > file; ${untilFile('go')}; ${PIDS}`);
  writeFiles(directory, {
    'policy.yaml': shellPolicy({ sandbox: { warm: 1, pids: 60 }, limits: { rooms: 1 } }),
  });
  await expect.poll(() => countReloads(gateway)).toBe(1);

  expect(await room.out(`cat file; touch go; ${PIDS}`)).toBe('kept\n60\n');
  expect(await room.wait(operationId)).toMatchObject({ status: 'succeeded', stdout: '50\n' });
  expect(await (await gateway.room()).sh('true')).toMatchObject({ code: 'quota_exceeded' });
  await expect
    .poll(async () => [(await gateway.containers()).length, await gateway.metric('warroom_pool_containers')])
    .toEqual([2, 1]);
});

test('an included URL must match its pinned checksum, and cannot refer to local files', async (context) => {
  skipUnlessMet(context, hasProgram('openssl'), 'openssl');
  const cwd = createTempDirectory();
  const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1'];
  execFileSync(
    'openssl',
    ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', 'key', '-out', 'cert', ...subject],
    { cwd, stdio: 'ignore' },
  );
  const bodies = {
    '/tools': 'tools: { far: { description: x, run: x } }',
    '/reads': 'prompts: { p: { file: /etc/passwd } }',
  };
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name)));
  const server = createServer({ key, cert }, ({ url }, response) => response.end(bodies[url])).listen(
    0,
    '127.0.0.1',
  );
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const check = (path, pinned = bodies[path]) => {
    const include = [
      {
        url: `https://127.0.0.1:${server.address().port}${path}`,
        sha256: createHash('sha256').update(pinned).digest('hex'),
      },
    ];
    return runWarroom(['check', createDirectoryWith({ 'policy.yaml': { version: 1, include } })], {
      env: { NODE_EXTRA_CA_CERTS: join(cwd, 'cert') },
    });
  };
  expect((await check('/tools')).stdout).toContain('Tools: 1.');
  expect(await check('/tools', 'other')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('its sha256 is'),
  });
  expect(await check('/reads')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('cannot refer to local files'),
  });
});
