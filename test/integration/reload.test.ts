import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, renameSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { ToolListChangedNotificationSchema } from '@modelcontextprotocol/sdk/types.js';
import { expect, onTestFinished, test } from 'vitest';
import { has } from '../../scripts/setup/shell.js';
import { needs, ownGateway, tempFolder } from '../support/fixtures.js';
import { folderWith, writeFiles } from '../support/folders.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy, untilFile } from '../support/policies.js';

const saying = (word, more) =>
  shellPolicy({ tools: { say: { description: word, run: `echo ${word}`, wait: '10m' } }, ...more });
const serving = (folder) => ownGateway({ flags: ['--policy', folder, '--drain', '1h'] });
const reloads = (gateway, result = 'succeeded') => gateway.metric('warroom_policy_reloads_total', { result });

/** Connects a client that counts its tools/list_changed notifications in `notifications.count`. */
async function listener(gateway, options) {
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
  const folder = folderWith({
    'policy.yaml': saying('one'),
    'tenants/globex/policy.yaml': { tools: { say: null } },
  });
  const gateway = await serving(folder);
  const rooms = await Promise.all(['legacy', 'modern'].map((era) => listener(gateway, { era, name: era })));
  const bystander = await listener(gateway, { era: 'modern', tenant: 'globex' });
  const expectAll = async (word, count) => {
    for (const room of rooms) {
      await expect.poll(() => room.notifications.count).toBe(count);
      expect((await room.call('say')).stdout).toBe(`${word}\n`);
    }
  };
  await expectAll('one', 0);
  writeFiles(folder, { 'policy.yaml': saying('two') });
  await expectAll('two', 1);
  renameSync(join(writeFiles(folder, { '.swap': saying('three') }), '.swap'), join(folder, 'policy.yaml'));
  await expectAll('three', 2);
  writeFiles(folder, { 'tenants/acme/policy.yaml': { tools: saying('own').tools } });
  await expectAll('own', 3);

  expect(bystander.notifications.count).toBe(0);
  await expect(bystander.call('say')).rejects.toMatchObject({ code: -32602 });
});

test('explain reports which layer defines a tool and a role', async () => {
  const folder = folderWith({
    'policy.yaml': saying('base'),
    'tenants/acme/policy.yaml': { tools: saying('own').tools },
  });
  const explained = await warroom([
    'explain',
    'say',
    '--role',
    'engineer',
    '--tenant',
    'acme',
    '--policy',
    folder,
  ]);
  expect(JSON.parse(explained.stdout).origins).toMatchObject({
    tool: { layer: 'tenants/acme' },
    role: { layer: 'base' },
  });
});

test('open notification streams do not delay a graceful shutdown', async () => {
  const folder = folderWith({ 'policy.yaml': saying('one') });
  const gateway = await serving(folder);
  const rooms = await Promise.all(['legacy', 'modern'].map((era) => listener(gateway, { era, name: era })));
  for (const room of rooms) await room.call('say');
  // A notification proves that each stream is open.
  writeFiles(folder, { 'policy.yaml': saying('two') });
  for (const room of rooms) await expect.poll(() => room.notifications.count).toBe(1);

  // The drain period is one hour, so waiting for the streams would make this time out.
  expect(await gateway.stop()).toBe(0);
});

test('a ConfigMap’s symlink swap causes one reload, however many files it changes', async () => {
  const folder = tempFolder();
  const publish = (version) => {
    const names = {
      'policy.yaml': { ...shellPolicy({ roles: { one: { tools: [`t${version}`] } } }), include: 'more.yaml' },
    };
    writeFiles(join(folder, `..${version}`), {
      ...names,
      'more.yaml': { tools: { [`t${version}`]: saying('x').tools.say } },
    });
    symlinkSync(`..${version}`, join(folder, '..next'));
    renameSync(join(folder, '..next'), join(folder, '..data'));
  };
  publish(0);
  for (const name of ['policy.yaml', 'more.yaml']) symlinkSync(`..data/${name}`, join(folder, name));
  const gateway = await serving(folder);
  const { client } = await gateway.room({ role: 'one', era: 'legacy' });
  for (const version of [1, 2]) {
    publish(version);
    await expect.poll(async () => (await client.listTools()).tools[0].name).toBe(`t${version}`);
  }
  expect([await reloads(gateway), await reloads(gateway, 'failed')]).toEqual([2, 0]);
});

test('an invalid edit keeps the last good policy, with a log line and a metric, until it is fixed', async () => {
  const folder = folderWith({ 'policy.yaml': saying('good') });
  const gateway = await serving(folder);
  const room = await gateway.room();
  writeFiles(folder, { 'policy.yaml': { ...saying('bad'), include: 'later.yaml' } });
  await expect.poll(() => reloads(gateway, 'failed')).toBe(1);
  await expect.poll(() => gateway.logs).toMatch(/policy.yaml:1:\d+: error: include.0.*last good one/);
  expect([(await room.call('say')).stdout, await gateway.metric('warroom_policy_current')]).toEqual([
    'good\n',
    0,
  ]);
  writeFiles(folder, { 'later.yaml': {} });
  await expect.poll(() => gateway.metric('warroom_policy_current')).toBe(1);
  expect((await room.call('say')).stdout).toBe('bad\n');
});

test('a changed sandbox applies to the next call and to the warm pool, while a running operation keeps the old one', async () => {
  const folder = folderWith({ 'policy.yaml': shellPolicy({ sandbox: { warm: 2, pids: 50 } }) });
  const gateway = await serving(folder);
  const room = await gateway.room();
  const PIDS = 'cat /sys/fs/cgroup/pids.max /sys/fs/cgroup/pids/pids.max 2>/dev/null; true';
  const operationId = await room.start(`echo kept > file; ${untilFile('go')}; ${PIDS}`);
  writeFiles(folder, {
    'policy.yaml': shellPolicy({ sandbox: { warm: 1, pids: 60 }, limits: { rooms: 1 } }),
  });
  await expect.poll(() => reloads(gateway)).toBe(1);

  expect(await room.out(`cat file; touch go; ${PIDS}`)).toBe('kept\n60\n');
  expect(await room.wait(operationId)).toMatchObject({ status: 'succeeded', stdout: '50\n' });
  expect(await (await gateway.room()).sh('true')).toMatchObject({ code: 'quota_exceeded' });
  await expect
    .poll(async () => [(await gateway.containers()).length, await gateway.metric('warroom_pool_containers')])
    .toEqual([2, 1]);
});

test('an included URL must match its pinned checksum, and cannot refer to local files', async (context) => {
  needs(context, has('openssl'), 'openssl');
  const cwd = tempFolder();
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
    return warroom(['check', folderWith({ 'policy.yaml': { version: 1, include } })], {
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
