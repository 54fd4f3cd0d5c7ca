import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { CHROMIUM_REQUIREMENT, openConsole } from '../support/clients/browser.js';
import { BUSYBOX, createTar } from '../support/engines/docker.js';
import { MIB, skipUnlessMet, useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policy/shell-policy.js';
import { TOOLS_IMAGE_REQUIREMENT, TOOLS_IMAGE } from '../support/engines/tools-image.js';
import { startUpstream } from '../support/servers/upstreams.js';

const KIB = 1024;
const gateway = useSharedGateway({
  policy: shellPolicy({
    sandboxes: {
      small: { image: BUSYBOX, warm: 0, memory: '256Mi', cpus: 0.75, pids: 32, tmp: '4Mi', disk: '4Mi' },
      slow: { image: BUSYBOX, warm: 0, cpus: 0.2 },
      online: {
        image: TOOLS_IMAGE || BUSYBOX,
        warm: 0,
        network: { allow: ['127.0.0.2'], maxBytes: '1Mi' },
      },
    },
    tools: {
      report: { ...SHELL, output: { type: 'file', path: 'report' } },
      sixteen: {
        description: 'x',
        steps: Array.from({ length: 16 }, () => ({ run: 'true {{word}}' })),
        params: { word: { required: true } },
        wait: '10m',
      },
    },
    roles: {
      engineer: { tools: ['*', 'channel_*'] },
      small: { tools: ['*'], sandbox: 'small' },
      slow: { tools: ['*'], sandbox: 'slow' },
      online: { tools: ['*'], sandbox: 'online' },
    },
  }),
});
const openSharedRoom = () => gateway.room({ name: 'lab' });
const openSmallRoom = (name = 'small') => gateway.room({ name, role: 'small' });
const getOutcome = ({ code, status }) => code ?? status;
const printLetters = (length) => `head -c ${length} /dev/zero | tr '\\0' x`;

async function createAdminReader(room, route) {
  const headers = { authorization: `Bearer ${await gateway.adminToken()}` };
  return async (query = '') =>
    (
      await fetch(`${gateway.url}/admin/tenants/acme/rooms/${room.name}/${route}${query}`, { headers })
    ).json();
}

test('a command can use the memory that roomd does not need, and no more', async () => {
  const room = await openSmallRoom('memory');
  const allocate = async (mebibytes) =>
    (await room.sh(`exec dd if=/dev/zero of=/dev/null bs=${mebibytes}M count=1`)).status;
  expect([await allocate(208), await allocate(256)]).toEqual(['succeeded', 'out_of_memory']);
});

test('the cgroup’s CPU quota equals the sandbox’s cpus', async () => {
  const script = 'cd /sys/fs/cgroup; cat cpu.max || cat cpu/cpu.cfs_quota_us cpu/cpu.cfs_period_us';
  const [quota, period] = (await (await openSmallRoom()).out(script)).split(/\s/).map(Number);
  expect(quota / period).toBe(0.75);
});

// This test counts CFS periods instead of seconds, so a busy machine only makes it slower.
test('a busy loop is throttled to its CPU quota in each period', async () => {
  const room = await gateway.room({ role: 'slow' });
  const printed = await room.out(`
    cd /sys/fs/cgroup; [ -e cpu.max ] || cd cpu
    look() {
      while read key value; do
        case $key in nr_periods) periods=$value;; nr_throttled) throttled=$value;; usage_usec) used=$value;; esac
      done < cpu.stat
      [ -e cpu.max ] || { read used < /sys/fs/cgroup/cpuacct/cpuacct.usage; used=$((used / 1000)); }
    }
    cat cpu.max 2> /dev/null || cat cpu.cfs_quota_us cpu.cfs_period_us
    look; p=$periods t=$throttled u=$used
    while [ $((throttled - t)) -lt 10 ]; do look; done
    echo $((periods - p)) $((throttled - t)) $((used - u))`);
  const [, period, periods, throttled, used] = printed.split(/\s/).map(Number);
  const shares = used / (0.2 * period);
  // The margin allows for partial first and last periods, and for an overrun that the kernel charges to the next one.
  expect(shares).toBeGreaterThan(throttled - 2);
  expect(shares).toBeLessThan(periods + 2);
});

test('forking fails when the container has exactly its limit of pids', async () => {
  // The shell exits when it cannot fork. Its trap uses only builtins, so it needs no new process.
  const result = await (
    await openSmallRoom('pids')
  ).sh(`
    cd /sys/fs/cgroup; [ -e pids.current ] || cd pids
    trap 'read count < pids.current; echo $count; kill $all' EXIT
    for turn in $(seq 40); do sleep 999 & all="$all $!"; done`);
  expect(result).toMatchObject({ stdout: '32\n', stderr: expect.stringContaining('fork') });
});

test.each(['/tmp', '/dev/shm', '$HOME'])('%s holds exactly its size limit', async (directory) => {
  const room = await openSmallRoom();
  await room.out(`head -c ${4 * MIB} /dev/zero > ${directory}/full`);
  const { stdout, stderr } = await room.sh(
    `cd ${directory}; printf x | cat > more; cat full more | wc -c; rm full more`,
  );
  expect([Number(stdout), stderr]).toEqual([4 * MIB, expect.stringContaining('No space left')]);
});

test('uploads and commands are limited to about the disk quota', async () => {
  const room = await openSmallRoom('disk');
  const put = async (length) => (await room.http('PUT', '/files/a', { body: Buffer.alloc(length) })).status;
  expect([await put(4 * MIB + 1), await put(4 * MIB - 32 * KIB)]).toEqual([413, 200]);
  expect(getOutcome(await room.sh(`head -c ${32 * KIB} /dev/zero > b`))).toBe('succeeded');
  // The quota has 64 KiB of slack for the file system's own blocks.
  expect(getOutcome(await room.sh(`head -c ${68 * KIB} /dev/zero > c; sleep 999`))).toBe('quota_exceeded');
});

test('a connection is closed just above maxBytes, and stays open just below it', async (context) => {
  skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT);
  const heldResponses = [];
  const server = await startUpstream(({ url }, response) => {
    heldResponses.push(response);
    response.write('!'.padStart(Number(url.slice(1)), 'x'));
  });
  const room = await gateway.room({ name: 'online', role: 'online' });
  // The headers count too.
  const under = await room.start(`curl -fsSN ${server.url}/${MIB - KIB}`);
  await room.untilOutput(under, '!');
  // By the time this connection is closed, the first one has also been checked against the limit.
  expect(await room.sh(`curl -fsS -o /dev/null ${server.url}/${MIB}`)).toMatchObject({
    status: 'failed',
    hints: [expect.stringContaining('exceeded network.maxBytes')],
  });
  heldResponses[0].end();
  expect(await room.wait(under)).toMatchObject({ status: 'succeeded', stdoutBytes: MIB - KIB });
});

test('the proxy serves 64 connections at a time, queues up to 512 in total, and closes the 513th', async (context) => {
  skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT);
  let heldResponses = [];
  const server = await startUpstream((_, response) =>
    heldResponses ? heldResponses.push(response) : response.end(),
  );
  const room = await gateway.room({ role: 'online' });
  await room.write(
    'many.mjs',
    `import { once } from 'node:events';
    import { connect } from 'node:net';
    for (let turn = 1; turn <= 513; turn++) {
      const socket = connect(new URL(process.env.HTTP_PROXY).port, '127.0.0.1');
      await once(socket, 'connect');
      let answer = '';
      socket.on('data', (part) => (answer += part)).on('error', () => {});
      socket.on('close', () => answer.startsWith('HTTP/1.1 200') || console.log('closed', turn));
      socket.write('GET ${server.url}/ HTTP/1.1\\r\\nHost: ${server.host}\\r\\n\\r\\n');
    }`,
  );
  const operation = await room.start('node many.mjs');
  await room.untilOutput(operation, 'closed');
  await expect.poll(() => heldResponses.length).toBeGreaterThanOrEqual(64);
  await room.out('true');
  expect(heldResponses).toHaveLength(64);

  for (const response of heldResponses) response.end();
  heldResponses = undefined;
  expect(await room.wait(operation)).toMatchObject({ status: 'succeeded', stdout: 'closed 513\n' });
  expect(server.seen).toHaveLength(512);
});

test('a result lists the last 8 refused connections', async (context) => {
  skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT);
  const room = await gateway.room({ name: 'online', role: 'online' });
  const servers = Array.from({ length: 9 }, () => createServer().listen(0, '127.0.0.3'));
  context.onTestFinished(() => servers.forEach((server) => server.close()));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const hosts = servers.map((server) => `127.0.0.3:${server.address().port}`);
  const listHintedHosts = async (count) => {
    const { hints } = await room.sh(`curl -s ${hosts.slice(0, count).join(' ')}; exit 1`);
    return hints.join().match(/127\.0\.0\.3:\d+/g);
  };
  expect([await listHintedHosts(8), await listHintedHosts(9)]).toEqual([hosts.slice(0, 8), hosts.slice(1)]);
});

test('the argv of all steps together is limited to about 1 MiB', async () => {
  const room = await openSharedRoom();
  const run = (total) => room.call('sixteen', { word: 'x'.repeat(total / 16) });
  // The rest of the request counts too.
  expect(getOutcome(await run(MIB - 4 * KIB))).toBe('succeeded');
  expect(await run(MIB)).toMatchObject({
    code: 'invalid_arguments',
    message: expect.stringContaining(`${MIB}`),
  });
});

async function returnFile(length) {
  const { status, message, stdoutBytes } = await (
    await openSharedRoom()
  ).call('report', { script: `${printLetters(length)} > report` });
  return [status, message ?? stdoutBytes];
}

async function unpackLink(length) {
  const linkname = 'x/'.repeat(2000);
  const body = await createTar([{ name: 'n'.repeat(length - linkname.length), type: 'symlink', linkname }]);
  const response = await (await openSharedRoom()).http('PUT', '/archive/unpacked', { body });
  return response.ok ? 'done' : (await response.json()).error;
}

const buildPath = (top, length) => `${top}/`.padEnd(length, `${'d'.repeat(199)}/`);

async function unpack(name, directory = 'unpacked') {
  const response = await (
    await openSharedRoom()
  ).http('PUT', `/archive/${directory}`, { body: await createTar([{ name }]) });
  return response.ok ? 'done' : (await response.json()).message;
}

const TOO_LONG = expect.stringMatching(/^The entry "long.*…" has a name that is too long/);

test('an archive entry’s name is limited to about 4,050 bytes, and the error names the entry', async () => {
  // The limit is approximate, because the name of the staging directory varies in length.
  expect([await unpack(buildPath('long', 4040)), await unpack(buildPath('long', 4070))]).toEqual([
    'done',
    TOO_LONG,
  ]);
  const directory = 'f'.repeat(200);
  expect(await unpack(buildPath('long', 3850), directory)).toBe('done');
  expect(await unpack(buildPath('long', 3900), directory)).toEqual(TOO_LONG);
});

async function download(length) {
  const [room, top] = [await openSharedRoom(), `packed${length}`];
  await createDeepDirectory(room, top, `${top}/`.length + length - '/f'.length);
  return room
    .http('GET', `/archive/${top}`)
    .then((response) => (response.ok ? response.text() : ''))
    .then(
      (tar) => tar.includes('needle') && 'whole',
      () => 'broken off',
    );
}

const write = async (path) =>
  getOutcome(await (await openSharedRoom()).call('workspace_write', { path, content: '' }));

async function readThroughSymlinks(links) {
  const room = await openSharedRoom();
  await room.out(
    `mkdir via${links}; cd via${links}; touch 0; for i in $(seq ${links}); do ln -s $((i - 1)) $i; done`,
  );
  return getOutcome(await room.call('workspace_read', { path: `via${links}/${links}` }));
}

async function readResource(length) {
  const room = await openSharedRoom();
  await room.out(`${printLetters(length)} > resource`);
  return room.client.readResource({ uri: 'workspace:///resource' }).then(
    ({ contents }) => contents[0].text.length,
    ({ message }) => message,
  );
}

test.each([
  [
    'the size of an output.path file',
    8 * MIB,
    returnFile,
    ['succeeded', 8 * MIB],
    ['failed', expect.stringContaining('8 MiB')],
  ],
  [
    'the length of an archive entry’s name plus its link target',
    4096,
    unpackLink,
    'done',
    'invalid_arguments',
  ],
  [
    'the length of one component of an archive entry’s name',
    255,
    (n) => unpack('long'.padEnd(n, 'x')),
    'done',
    TOO_LONG,
  ],
  ['the length of a name in a downloaded archive', 4096, download, 'whole', 'broken off'],
  ['the length of a path', 4084, (n) => write(buildPath('written', n)), 'succeeded', 'invalid_arguments'],
  ['the length of one path component', 255, (n) => write('w'.repeat(n)), 'succeeded', 'invalid_arguments'],
  ['the length of a symlink chain', 40, readThroughSymlinks, 'succeeded', 'path_not_allowed'],
  ['the size of a resource', 8 * MIB, readResource, 8 * MIB, expect.stringContaining('larger than 8 MiB')],
])('%s is limited to exactly %d', async (_, limit, attempt, atLimit, pastLimit) => {
  expect([await attempt(limit), await attempt(limit + 1)]).toEqual([atLimit, pastLimit]);
});

test('a workspace_search result is limited to about 1 MiB', async () => {
  const room = await openSharedRoom();
  const path = 's'.repeat(250);
  const search = async (lines) => {
    await room.write(path, `${'x'.repeat(400)}\n`.repeat(lines));
    return room.call('workspace_search', { path, pattern: 'x', limit: 2000 });
  };
  const { matches } = await search(2000);
  expect(JSON.stringify(matches).length).toBeGreaterThan(MIB - 2 * KIB);
  expect(JSON.stringify(matches).length).toBeLessThanOrEqual(MIB);
  expect((await search(matches.length)).truncated).toBe(false);
  expect((await search(matches.length + 1)).truncated).toBe(true);
});

test('a workspace_list result is limited to about 1 MiB', async () => {
  const room = await openSharedRoom();
  const path = Array(12).fill('l'.repeat(250)).join('/');
  // The files have the same timestamp and name length, so all entries have the same size.
  await room.out(`mkdir -p ${path}; cd ${path}; seq 100 499 | xargs touch -t 202001010000`);
  const list = (offset) => room.call('workspace_list', { path, offset });
  const { entries } = await list(0);
  const bytes = entries.length * entries[0].path.length;
  expect(bytes).toBeGreaterThan(0.95 * MIB);
  expect(bytes).toBeLessThanOrEqual(MIB);
  expect((await list(400 - entries.length)).truncated).toBe(false);
  expect((await list(399 - entries.length)).truncated).toBe(true);
});

/** Creates a directory under `top` whose path has `length` characters. Its file `f` contains "needle". */
async function createDeepDirectory(room, top, length) {
  const path = buildPath(top, length);
  const splitIndex = path.indexOf('/', 2000);
  // The directory is created in two halves, because the whole path may exceed PATH_MAX.
  await room.out(
    `mkdir -p ${path.slice(0, splitIndex)}; cd ${path.slice(0, splitIndex)}; mkdir -p .${path.slice(splitIndex)}; echo needle > .${path.slice(splitIndex)}/f`,
  );
  return path;
}

test.each([
  [4096, { listed: true, skippedFolders: undefined, matches: 1, skippedFiles: 0 }],
  [4097, { listed: false, skippedFolders: 1, matches: 0, skippedFiles: 1 }],
])(
  'listing and searching either enter a directory whose path has %d characters, or report it as skipped',
  async (length, expected) => {
    const [room, path] = [await openSharedRoom(), `deep${length}`];
    const directory = await createDeepDirectory(room, path, length);
    const { entries, skippedFolders } = await room.call('workspace_list', { path, recursive: true });
    const { matches, skippedFiles } = await room.call('workspace_search', { path, pattern: 'needle' });
    const listed = entries.some((entry) => entry.path === `${directory}/f`);
    expect({ listed, skippedFolders, matches: matches.length, skippedFiles }).toEqual(expected);
  },
);

test('resources are listed to a depth of 1,024, while a recursive workspace_list goes deeper', async () => {
  const room = await gateway.room();
  const directory = 'd/'.repeat(1023);
  await room.out(`mkdir -p ${directory}d; touch ${directory}at ${directory}d/past`);
  const { resources } = await room.client.listResources();
  expect(resources.map(({ name }) => name)).toEqual([`${directory}at`]);
  const { entries } = await room.call('workspace_list', { recursive: true, offset: 1023 });
  expect(entries.map(({ name }) => name)).toEqual(['at', 'd', 'past']);
});

test('a page of resources has 500 files', async () => {
  const room = await gateway.room();
  // This sends raw requests, because the client's listResources() joins the pages.
  const page = async (params) => {
    const { resources, nextCursor } = await room.client.request({ method: 'resources/list', params });
    return [resources.length, nextCursor];
  };
  await room.out('seq 500 | xargs touch');
  expect(await page({})).toEqual([500, undefined]);
  await room.write('more');
  const [length, cursor] = await page({});
  expect([length, await page({ cursor })]).toEqual([500, [1, undefined]]);
});

test('the admin API returns a channel’s last 200 messages', async () => {
  const room = await gateway.room();
  const readAdmin = await createAdminReader(room, 'channel');
  const post = (text) => room.call('channel_post', { text });
  const readShown = async () => (await readAdmin()).messages.map(({ text }) => text);
  const later = Array(199).fill('later');
  await post('first');
  await Promise.all(later.map(post));
  expect(await readShown()).toEqual(['first', ...later]);
  await post('last');
  expect(await readShown()).toEqual([...later, 'last']);
});

test('the admin API returns output in pages of 256 KiB', async () => {
  const room = await openSharedRoom();
  const readPages = async (length) => {
    const readAdmin = await createAdminReader(
      room,
      `operations/${(await room.sh(printLetters(length))).operationId}/output`,
    );
    const first = await readAdmin('?offset=0');
    const next = await readAdmin(`?offset=${first.nextOffset}`);
    return {
      first: first.text.length,
      more: first.more,
      next: next.text.length,
      lastFrom: (await readAdmin()).offset,
    };
  };
  expect(await readPages(256 * KIB)).toEqual({ first: 256 * KIB, more: false, next: 0, lastFrom: 0 });
  expect(await readPages(256 * KIB + 1)).toEqual({ first: 256 * KIB, more: true, next: 1, lastFrom: 1 });
});

test('the console shows files of up to 512 KiB', async (context) => {
  skipUnlessMet(context, ...CHROMIUM_REQUIREMENT);
  const room = await gateway.room({ name: 'shown' });
  await room.out(`yes ${'x'.repeat(63)} | head -c ${512 * KIB} > at; (cat at; echo) > past`);
  const { page, signIn } = await openConsole(context, gateway);
  const files = page.getByRole('region', { name: 'Files', exact: true });
  const press = (name) => files.getByRole('button', { name, exact: true }).press('Enter');
  await signIn(await gateway.adminToken());
  await page.getByRole('link', { name: 'shown', exact: true }).first().press('Enter');
  for (const name of ['Show the files', 'at']) await press(name);
  expect((await files.locator('pre').textContent()).length).toBe(512 * KIB);
  for (const name of ['Up', 'past']) await press(name);
  await files.getByText('The file is too large to show').waitFor();
  expect(await files.locator('pre').count()).toBe(0);
});

test('the console shows 100 audit records per page', async (context) => {
  skipUnlessMet(context, ...CHROMIUM_REQUIREMENT);
  const room = await gateway.room({ name: 'shown' });
  const { page, signIn } = await openConsole(context, gateway);
  await signIn(await gateway.adminToken());
  await page.getByRole('link', { name: 'Audit', exact: true }).waitFor();
  const query = 'room=shown&tool=operation_status';
  const headers = { authorization: `Bearer ${await gateway.adminToken()}` };
  const fetchRecords = async () =>
    (await (await fetch(`${gateway.url}/admin/audit?${query}`, { headers })).json()).records;
  await Promise.all(Array.from({ length: 101 }, () => room.call('operation_status')));
  await expect.poll(fetchRecords).toHaveLength(101);
  const records = page.getByRole('region', { name: 'Records', exact: true });
  const readShown = () =>
    Promise.all([records.locator('tbody tr').count(), records.getByText('Older records').count()]);
  await page.goto(`${gateway.url}/console/#audit?${query}`);
  await expect.poll(readShown).toEqual([100, 1]);
  await page.goto(`${gateway.url}/console/#audit?${query}&before=${(await fetchRecords()).at(-1).id}`);
  await expect.poll(readShown).toEqual([100, 0]);
});
