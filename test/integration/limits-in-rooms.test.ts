import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { CHROMIUM, openConsole } from '../support/browser.js';
import { BUSYBOX, tarOf } from '../support/docker.js';
import { MIB, needs, sharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policies.js';
import { TOOLS, TOOLS_IMAGE } from '../support/tools-image.js';
import { upstream } from '../support/upstreams.js';

const KIB = 1024;
const gateway = sharedGateway({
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
const lab = () => gateway.room({ name: 'lab' });
const small = (name = 'small') => gateway.room({ name, role: 'small' });
const outcome = ({ code, status }) => code ?? status;
const letters = (length) => `head -c ${length} /dev/zero | tr '\\0' x`;

async function askAdmin(room, route) {
  const headers = { authorization: `Bearer ${await gateway.adminToken()}` };
  return async (query = '') =>
    (
      await fetch(`${gateway.url}/admin/tenants/acme/rooms/${room.name}/${route}${query}`, { headers })
    ).json();
}

test('a command can use the memory that roomd does not need, and no more', async () => {
  const room = await small('memory');
  const hold = async (mebibytes) =>
    (await room.sh(`exec dd if=/dev/zero of=/dev/null bs=${mebibytes}M count=1`)).status;
  expect([await hold(208), await hold(256)]).toEqual(['succeeded', 'out_of_memory']);
});

test('the cgroup’s CPU quota equals the sandbox’s cpus', async () => {
  const script = 'cd /sys/fs/cgroup; cat cpu.max || cat cpu/cpu.cfs_quota_us cpu/cpu.cfs_period_us';
  const [quota, period] = (await (await small()).out(script)).split(/\s/).map(Number);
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
    await small('pids')
  ).sh(`
    cd /sys/fs/cgroup; [ -e pids.current ] || cd pids
    trap 'read count < pids.current; echo $count; kill $all' EXIT
    for turn in $(seq 40); do sleep 999 & all="$all $!"; done`);
  expect(result).toMatchObject({ stdout: '32\n', stderr: expect.stringContaining('fork') });
});

test.each(['/tmp', '/dev/shm', '$HOME'])('%s holds exactly its size limit', async (folder) => {
  const room = await small();
  await room.out(`head -c ${4 * MIB} /dev/zero > ${folder}/full`);
  const { stdout, stderr } = await room.sh(
    `cd ${folder}; printf x | cat > more; cat full more | wc -c; rm full more`,
  );
  expect([Number(stdout), stderr]).toEqual([4 * MIB, expect.stringContaining('No space left')]);
});

test('uploads and commands are limited to about the disk quota', async () => {
  const room = await small('disk');
  const put = async (length) => (await room.http('PUT', '/files/a', { body: Buffer.alloc(length) })).status;
  expect([await put(4 * MIB + 1), await put(4 * MIB - 32 * KIB)]).toEqual([413, 200]);
  expect(outcome(await room.sh(`head -c ${32 * KIB} /dev/zero > b`))).toBe('succeeded');
  // The quota has 64 KiB of slack for the file system's own blocks.
  expect(outcome(await room.sh(`head -c ${68 * KIB} /dev/zero > c; sleep 999`))).toBe('quota_exceeded');
});

test('a connection is closed just above maxBytes, and stays open just below it', async (context) => {
  needs(context, ...TOOLS);
  const held = [];
  const server = await upstream(({ url }, response) => {
    held.push(response);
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
  held[0].end();
  expect(await room.wait(under)).toMatchObject({ status: 'succeeded', stdoutBytes: MIB - KIB });
});

test('the proxy serves 64 connections at a time, queues up to 512 in total, and closes the 513th', async (context) => {
  needs(context, ...TOOLS);
  let held = [];
  const server = await upstream((_, response) => (held ? held.push(response) : response.end()));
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
  await expect.poll(() => held.length).toBeGreaterThanOrEqual(64);
  await room.out('true');
  expect(held).toHaveLength(64);

  for (const response of held) response.end();
  held = undefined;
  expect(await room.wait(operation)).toMatchObject({ status: 'succeeded', stdout: 'closed 513\n' });
  expect(server.seen).toHaveLength(512);
});

test('a result lists the last 8 refused connections', async (context) => {
  needs(context, ...TOOLS);
  const room = await gateway.room({ name: 'online', role: 'online' });
  const servers = Array.from({ length: 9 }, () => createServer().listen(0, '127.0.0.3'));
  context.onTestFinished(() => servers.forEach((server) => server.close()));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const hosts = servers.map((server) => `127.0.0.3:${server.address().port}`);
  const named = async (count) => {
    const { hints } = await room.sh(`curl -s ${hosts.slice(0, count).join(' ')}; exit 1`);
    return hints.join().match(/127\.0\.0\.3:\d+/g);
  };
  expect([await named(8), await named(9)]).toEqual([hosts.slice(0, 8), hosts.slice(1)]);
});

test('the argv of all steps together is limited to about 1 MiB', async () => {
  const room = await lab();
  const run = (total) => room.call('sixteen', { word: 'x'.repeat(total / 16) });
  // The rest of the request counts too.
  expect(outcome(await run(MIB - 4 * KIB))).toBe('succeeded');
  expect(await run(MIB)).toMatchObject({
    code: 'invalid_arguments',
    message: expect.stringContaining(`${MIB}`),
  });
});

async function report(length) {
  const { status, message, stdoutBytes } = await (
    await lab()
  ).call('report', { script: `${letters(length)} > report` });
  return [status, message ?? stdoutBytes];
}

async function unpackLink(length) {
  const linkname = 'x/'.repeat(2000);
  const body = await tarOf([{ name: 'n'.repeat(length - linkname.length), type: 'symlink', linkname }]);
  const response = await (await lab()).http('PUT', '/archive/unpacked', { body });
  return response.ok ? 'done' : (await response.json()).error;
}

const pathOf = (top, length) => `${top}/`.padEnd(length, `${'d'.repeat(199)}/`);

async function unpack(name, folder = 'unpacked') {
  const response = await (await lab()).http('PUT', `/archive/${folder}`, { body: await tarOf([{ name }]) });
  return response.ok ? 'done' : (await response.json()).message;
}

const TOO_LONG = expect.stringMatching(/^The entry "long.*…" has a name that is too long/);

test('an archive entry’s name is limited to about 4,050 bytes, and the error names the entry', async () => {
  // The limit is approximate, because the name of the staging directory varies in length.
  expect([await unpack(pathOf('long', 4040)), await unpack(pathOf('long', 4070))]).toEqual([
    'done',
    TOO_LONG,
  ]);
  const folder = 'f'.repeat(200);
  expect(await unpack(pathOf('long', 3850), folder)).toBe('done');
  expect(await unpack(pathOf('long', 3900), folder)).toEqual(TOO_LONG);
});

async function download(length) {
  const [room, top] = [await lab(), `packed${length}`];
  await deepFolder(room, top, `${top}/`.length + length - '/f'.length);
  return room
    .http('GET', `/archive/${top}`)
    .then((response) => (response.ok ? response.text() : ''))
    .then(
      (tar) => tar.includes('needle') && 'whole',
      () => 'broken off',
    );
}

const write = async (path) => outcome(await (await lab()).call('workspace_write', { path, content: '' }));

async function readThrough(links) {
  const room = await lab();
  await room.out(
    `mkdir via${links}; cd via${links}; touch 0; for i in $(seq ${links}); do ln -s $((i - 1)) $i; done`,
  );
  return outcome(await room.call('workspace_read', { path: `via${links}/${links}` }));
}

async function readResource(length) {
  const room = await lab();
  await room.out(`${letters(length)} > resource`);
  return room.client.readResource({ uri: 'workspace:///resource' }).then(
    ({ contents }) => contents[0].text.length,
    ({ message }) => message,
  );
}

test.each([
  [
    'the size of an output.path file',
    8 * MIB,
    report,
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
  ['the length of a path', 4084, (n) => write(pathOf('written', n)), 'succeeded', 'invalid_arguments'],
  ['the length of one path component', 255, (n) => write('w'.repeat(n)), 'succeeded', 'invalid_arguments'],
  ['the length of a symlink chain', 40, readThrough, 'succeeded', 'path_not_allowed'],
  ['the size of a resource', 8 * MIB, readResource, 8 * MIB, expect.stringContaining('larger than 8 MiB')],
])('%s is limited to exactly %d', async (_, limit, attempt, at, past) => {
  expect([await attempt(limit), await attempt(limit + 1)]).toEqual([at, past]);
});

test('a workspace_search result is limited to about 1 MiB', async () => {
  const room = await lab();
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
  const room = await lab();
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
async function deepFolder(room, top, length) {
  const path = pathOf(top, length);
  const at = path.indexOf('/', 2000);
  // The directory is created in two halves, because the whole path may exceed PATH_MAX.
  await room.out(
    `mkdir -p ${path.slice(0, at)}; cd ${path.slice(0, at)}; mkdir -p .${path.slice(at)}; echo needle > .${path.slice(at)}/f`,
  );
  return path;
}

test.each([
  [4096, { listed: true, skippedFolders: undefined, matches: 1, skippedFiles: 0 }],
  [4097, { listed: false, skippedFolders: 1, matches: 0, skippedFiles: 1 }],
])(
  'listing and searching either enter a directory whose path has %d characters, or report it as skipped',
  async (length, expected) => {
    const [room, path] = [await lab(), `deep${length}`];
    const folder = await deepFolder(room, path, length);
    const { entries, skippedFolders } = await room.call('workspace_list', { path, recursive: true });
    const { matches, skippedFiles } = await room.call('workspace_search', { path, pattern: 'needle' });
    const listed = entries.some((entry) => entry.path === `${folder}/f`);
    expect({ listed, skippedFolders, matches: matches.length, skippedFiles }).toEqual(expected);
  },
);

test('resources are listed to a depth of 1,024, while a recursive workspace_list goes deeper', async () => {
  const room = await gateway.room();
  const folder = 'd/'.repeat(1023);
  await room.out(`mkdir -p ${folder}d; touch ${folder}at ${folder}d/past`);
  const { resources } = await room.client.listResources();
  expect(resources.map(({ name }) => name)).toEqual([`${folder}at`]);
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
  const ask = await askAdmin(room, 'channel');
  const post = (text) => room.call('channel_post', { text });
  const shown = async () => (await ask()).messages.map(({ text }) => text);
  const later = Array(199).fill('later');
  await post('first');
  await Promise.all(later.map(post));
  expect(await shown()).toEqual(['first', ...later]);
  await post('last');
  expect(await shown()).toEqual([...later, 'last']);
});

test('the admin API returns output in pages of 256 KiB', async () => {
  const room = await lab();
  const pagesOf = async (length) => {
    const ask = await askAdmin(room, `operations/${(await room.sh(letters(length))).operationId}/output`);
    const first = await ask('?offset=0');
    const next = await ask(`?offset=${first.nextOffset}`);
    return {
      first: first.text.length,
      more: first.more,
      next: next.text.length,
      lastFrom: (await ask()).offset,
    };
  };
  expect(await pagesOf(256 * KIB)).toEqual({ first: 256 * KIB, more: false, next: 0, lastFrom: 0 });
  expect(await pagesOf(256 * KIB + 1)).toEqual({ first: 256 * KIB, more: true, next: 1, lastFrom: 1 });
});

test('the console shows files of up to 512 KiB', async (context) => {
  needs(context, ...CHROMIUM);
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
  needs(context, ...CHROMIUM);
  const room = await gateway.room({ name: 'shown' });
  const { page, signIn } = await openConsole(context, gateway);
  await signIn(await gateway.adminToken());
  await page.getByRole('link', { name: 'Audit', exact: true }).waitFor();
  const query = 'room=shown&tool=operation_status';
  const headers = { authorization: `Bearer ${await gateway.adminToken()}` };
  const stored = async () =>
    (await (await fetch(`${gateway.url}/admin/audit?${query}`, { headers })).json()).records;
  await Promise.all(Array.from({ length: 101 }, () => room.call('operation_status')));
  await expect.poll(stored).toHaveLength(101);
  const records = page.getByRole('region', { name: 'Records', exact: true });
  const shown = () =>
    Promise.all([records.locator('tbody tr').count(), records.getByText('Older records').count()]);
  await page.goto(`${gateway.url}/console/#audit?${query}`);
  await expect.poll(shown).toEqual([100, 1]);
  await page.goto(`${gateway.url}/console/#audit?${query}&before=${(await stored()).at(-1).id}`);
  await expect.poll(shown).toEqual([100, 0]);
});
