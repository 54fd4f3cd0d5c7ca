import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, readlinkSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { createTar } from '../support/engines/docker.js';
import {
  LOCAL_LINUX_REQUIREMENT,
  MIB,
  skipUnlessMet,
  useSharedGateway,
  createTempDirectory,
} from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { openRawRequest, sendRawRequest } from '../support/clients/raw-http.js';

const gateway = useSharedGateway({
  policy: shellPolicy({ sandbox: { disk: '3Gi' }, roles: { blind: { tools: ['sh'] } } }),
});
const readRefusal = async (response) => [response.status, (await response.json()).error];
const startUpload = (room, route) =>
  request(`${gateway.url}/rooms/${room.name}${route}`, {
    method: 'PUT',
    headers: { authorization: `Bearer ${room.token}` },
  });

test('a file can be uploaded and downloaded, and the download is audited', async () => {
  const room = await gateway.room();
  const body = randomBytes(3 * MIB);
  expect(await (await room.http('PUT', '/files/a%20b/c%3F.bin', { body })).json()).toMatchObject({
    path: 'a b/c?.bin',
    size: body.length,
  });
  expect(
    Buffer.from(await (await room.http('GET', '/files/a%20b/c%3F.bin')).arrayBuffer()).equals(body),
  ).toBe(true);
  await room.out('touch empty');
  expect(await (await room.http('GET', '/files/empty')).text()).toBe('');
  await expect
    .poll(() => gateway.audit('--room', room.name))
    .toContainEqual(expect.objectContaining({ tool: 'workspace_read', arguments: { path: 'a b/c?.bin' } }));
});

test('a transfer is refused if the role or the path rules do not allow it', async () => {
  const room = await gateway.room();
  const body = randomBytes(3 * MIB);
  await room.out('ln -s /etc link');
  const [reader, blind] = await Promise.all(
    ['reader', 'blind'].map((role) => gateway.room({ name: room.name, role })),
  );
  expect(await readRefusal(await reader.http('PUT', '/files/x', { body }))).toEqual([403, 'read_only']);
  expect(await readRefusal(await blind.http('GET', '/archive'))).toEqual([403, 'not_granted']);
  expect(await readRefusal(await room.http('GET', '/files/link/passwd'))).toEqual([403, 'path_not_allowed']);
  expect(await readRefusal(await room.http('PUT', '/files/link/x', { body }))).toEqual([
    403,
    'path_not_allowed',
  ]);
  expect(await readRefusal(await room.http('GET', '/archive/none'))).toEqual([404, 'not_found']);
  const path = `/rooms/${room.name}/files/../../etc/passwd`;
  expect((await sendRawRequest(gateway.url, { method: 'GET', path, token: room.token })).status).toBe(403);
  expect((await sendRawRequest(gateway.url, { method: 'GET', path })).status).toBe(401);
});

test('an interrupted upload keeps the old file, and leaves no staging file', async () => {
  const room = await gateway.room();
  await room.write('file', 'old');
  const sent = startUpload(room, '/files/file').on('error', () => {});
  sent.write(randomBytes(MIB));
  await expect.poll(() => room.out('ls -A')).toContain('staging');
  sent.destroy();
  await expect.poll(() => room.out('ls -A')).toBe('file\n');
  expect(await room.read('file')).toBe('old');
});

test('a download that the client aborts at any point does not affect the room’s container', async () => {
  const room = await gateway.room();
  await room.out('touch /tmp/same; head -c 400000 /dev/zero > small; head -c 30000000 /dev/zero > large');
  for (const route of ['/files/small', '/files/large', '/archive/small', '/archive']) {
    (
      await openRawRequest(`${gateway.url}/rooms/${room.name}${route}`, { method: 'GET', token: room.token })
    ).destroy();
  }
  await expect.poll(() => gateway.audit('--room', room.name, '--tool', 'workspace_read')).toHaveLength(4);
  expect(await room.out('ls /tmp')).toBe('same\n');
  expect(gateway.logs).not.toContain('failed in the gateway');
});

test(
  '1 GB can be uploaded, and downloaded as a file and as a tar, without buffering it in memory',
  { timeout: 400_000 },
  async (context) => {
    skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT);
    const room = await gateway.room();
    await room.out('true');
    const before = gateway.memory('VmHWM');
    const block = randomBytes(MIB);
    const sums = { sent: createHash('md5'), received: createHash('md5') };
    function* blocks() {
      for (let count = 0; count < 1024; count++) {
        sums.sent.update(block);
        yield block;
      }
    }
    const sent = startUpload(room, '/files/huge');
    const [[response]] = await Promise.all([once(sent, 'response'), pipeline(blocks, sent)]);
    expect(response.resume().statusCode).toBe(200);

    const get = (route) =>
      openRawRequest(`${gateway.url}/rooms/${room.name}${route}`, { method: 'GET', token: room.token });
    for await (const chunk of await get('/files/huge')) sums.received.update(chunk);
    expect(sums.received.digest('hex')).toBe(sums.sent.digest('hex'));
    let length = 0;
    for await (const chunk of await get('/archive')) length += chunk.length;
    expect(length).toBe(1024 * MIB + 3 * 512);
    // Buffering the file would take 1 GB. roomd cannot buffer it either, because the room has only 512 MiB.
    expect(gateway.memory('VmHWM') - before).toBeLessThan(256 * MIB);
    await room.call('room_close', { deleteWorkspace: true });
  },
);

test('a gzipped tar is merged into an existing directory', async () => {
  const room = await gateway.room();
  await room.out('mkdir -p into/d; echo kept > into/d/kept; echo old > into/d/a');
  const tar = await createTar([
    { name: './d/a', content: 'new\n', mode: 0o4755 },
    { name: 'd/hard', type: 'link', linkname: './d/a' },
    { name: 'e/f/soft', type: 'symlink', linkname: '../../d/kept' },
  ]);
  expect((await room.http('PUT', '/archive/into', { body: gzipSync(tar) })).status).toBe(200);
  expect(await room.out('cd into; cat d/kept d/a d/hard e/f/soft; stat -c %a d/a')).toBe(
    'kept\nnew\nnew\nkept\n755\n',
  );
});

describe('an archive is refused, and nothing is extracted,', () => {
  const HARMLESS_ENTRY = { name: 'innocent', content: 'x' };
  const link = (name, linkname, type = 'symlink') => ({ name, type, linkname });

  test.each([
    ['if a name contains ..', 'path_not_allowed', [{ name: 'a/../../tmp/x' }]],
    ['if a name is absolute', 'path_not_allowed', [{ name: '/tmp/x' }]],
    ['if a symlink points outside the workspace', 'path_not_allowed', [link('out', '../tmp')]],
    [
      'if it writes through its own symlinks',
      'path_not_allowed',
      [link('a', '.'), link('b', 'a/../tmp'), { name: 'b/x' }],
    ],
    ['if it writes through a symlink in the workspace', 'path_not_allowed', [{ name: 'planted/x' }]],
    [
      'if a hard link points outside the workspace',
      'path_not_allowed',
      [link('hard', '/etc/passwd', 'link')],
    ],
    ['if it contains a device', 'invalid_arguments', [{ name: 'null', type: 'character-device' }]],
    ['if it has a file where the workspace has a directory', 'invalid_arguments', [{ name: 'standing' }]],
  ])('%s', async (_, code, entries) => {
    const room = await gateway.room({ name: 'archives' });
    await room.out('ln -sfn /tmp planted; mkdir -p standing');
    expect(
      (
        await readRefusal(
          await room.http('PUT', '/archive', { body: await createTar([HARMLESS_ENTRY, ...entries]) }),
        )
      )[1],
    ).toBe(code);
    await expect.poll(() => room.out('ls -A; ls -A /tmp')).toBe('planted\nstanding\n');
  });

  test('if it is truncated, empty or not an archive', async () => {
    const room = await gateway.room({ name: 'archives' });
    await room.out('ln -sfn /tmp planted; mkdir -p standing');
    const whole = await createTar([HARMLESS_ENTRY, { name: 'long', content: 'x'.repeat(5000) }]);
    for (const body of [whole.subarray(0, 3000), gzipSync(whole).subarray(0, 60), '', 'text'.repeat(500)]) {
      expect(await readRefusal(await room.http('PUT', '/archive', { body }))).toEqual([
        400,
        'invalid_arguments',
      ]);
    }
    await expect.poll(() => room.out('ls -A')).toBe('planted\nstanding\n');
  });
});

/** Returns a function that runs `warroom rooms` in a new directory, with a token for the tenant's rooms `lab*`. */
async function createRoomsCli(tenant) {
  const env = { WARROOM_URL: gateway.url, WARROOM_TOKEN: await gateway.token({ tenant, rooms: ['lab*'] }) };
  const cwd = createTempDirectory();
  return { cwd, rooms: (...args) => runWarroom(['rooms', ...args], { env, cwd }) };
}

test('warroom rooms cp copies files and directory trees in both directions', async () => {
  const { cwd, rooms } = await createRoomsCli('copier');
  const long = `${'é'.repeat(70)}.txt`;
  mkdirSync(join(cwd, 'tree/empty'), { recursive: true });
  writeFileSync(join(cwd, 'tree', long), 'long', { mode: 0o755 });
  symlinkSync(long, join(cwd, 'tree/link'));

  expect(await rooms('cp', 'tree', 'lab:src')).toMatchObject({ code: 0, stderr: '' });
  expect(await rooms('cp', 'lab:src', 'back')).toMatchObject({ code: 0, stderr: '' });
  expect(readFileSync(join(cwd, 'back', long), 'utf8')).toBe('long');
  expect(statSync(join(cwd, 'back', long)).mode & 0o100).toBe(0o100);
  expect(readlinkSync(join(cwd, 'back/link'))).toBe(long);
  expect(statSync(join(cwd, 'back/empty')).isDirectory()).toBe(true);

  await rooms('cp', `tree/${long}`, 'lab:one.txt');
  await rooms('cp', 'lab:one.txt', '.');
  expect(readFileSync(join(cwd, 'one.txt'), 'utf8')).toBe('long');
  expect(await rooms('cp', 'lab:none', 'x')).toMatchObject({
    code: 1,
    stderr: 'warroom: "none" does not exist.\n',
  });

  await rooms('cp', 'one.txt', 'lab:src');
  expect((await rooms('cp', 'lab:/workspace/src/one.txt', '-')).stdout).toBe('long');
});

test('warroom rooms lists, shows and removes files and the rooms that the token grants', async () => {
  const { cwd, rooms } = await createRoomsCli('lister');
  await (await gateway.room({ tenant: 'lister', name: 'hidden' })).write('x');
  writeFileSync(join(cwd, 'one.txt'), 'long');
  for (const target of ['lab:one.txt', 'lab:src/one.txt'])
    expect(await rooms('cp', 'one.txt', target)).toMatchObject({ code: 0 });

  expect((await rooms('rm', 'lab:src')).stderr).toContain('Add -r');
  await rooms('rm', '-r', 'lab:src');
  expect((await rooms('ls', 'lab:')).stdout).toMatch(/^TYPE.*\nfile +4 .* one\.txt\n$/);
  expect((await rooms('ls')).stdout).toMatch(/^ROOM.*\nlab +idle .*\n$/);
  expect(JSON.parse((await rooms('show', 'lab')).stdout)).toMatchObject({ room: 'lab', diskBytes: 4096 });
  expect((await rooms('rm', 'lab')).code).toBe(0);
  expect(JSON.parse((await rooms('ls', '--json')).stdout)).toEqual([]);
});
