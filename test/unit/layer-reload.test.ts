import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { isPolicyRole } from '../../src/calls/runtime-definitions.ts';
import { LivePolicy } from '../../src/policy/live-policy.ts';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { createDeferred } from '../../src/util/async.ts';
import { createDirectoryWith, writeFiles } from '../support/files.js';

const tool = (description, more) => ({ description, run: 'true', ...more });
const layerWithVersion = (version) => ({ tools: { say: tool(version) } });
const base = (version = 'base', more = {}) => ({
  version: 1,
  ...layerWithVersion(version),
  roles: { dev: { tools: ['*'] } },
  ...more,
});
const layerWithWebhook = (tenant, route, room = 'ci') => ({
  hooks: {
    [`of-${tenant}`]: { tenant, room, route, role: 'dev', tool: 'say', secret: 's', signature: 'github' },
  },
});
const [ACME, GLOBEX, LAB] = ['acme', 'globex', 'acme/rooms/lab'].map((name) => `tenants/${name}/policy.yaml`);

/** Opens a live policy that is polled by the test instead of by a timer. `files` may be an existing directory. */
async function openLivePolicy(files) {
  const directory =
    typeof files === 'string' ? files : createDirectoryWith({ 'policy.yaml': base(), ...files });
  const live = await LivePolicy.open(directory, {});
  const reported = { failures: [], results: [], warnings: [] };
  const listener = {
    onWarning: ({ message }) => reported.warnings.push(message),
    onFailure: (failure) => reported.failures.push(failure),
    onReload: (result) => reported.results.push(result),
  };
  const poll = () => live.poll(listener);
  const resolvePolicy = (tenant, name) => live.current.resolve({ tenant, name });
  /** Applies a change and polls until it has settled. `change` is files to write, or a function of the directory. */
  const edit = async (change) => {
    for (const list of Object.values(reported)) list.length = 0;
    if (typeof change === 'function') change(directory);
    else writeFiles(directory, change);
    for (let turn = 0; turn < 4; turn++) await poll();
  };
  /** Returns the description of the tool `say` in a tenant or room, which shows the layer and version in effect. */
  const effectiveVersion = (...room) =>
    resolvePolicy(...room).unavailable
      ? 'unavailable'
      : resolvePolicy(...room).commands.get('say').description;
  const routeOwners = (route) =>
    live.current.webhooksByRoute
      .get(route)
      ?.map(({ tenant }) => tenant)
      .join();
  return { directory, live, reported, poll, edit, resolvePolicy, effectiveVersion, routeOwners };
}

const remove = (path) => (directory) => rmSync(join(directory, path), { recursive: true });
const replaceWith = (path, create) => (directory) => {
  rmSync(join(directory, path), { recursive: true, force: true });
  mkdirSync(join(directory, path, '..'), { recursive: true });
  create(join(directory, path));
};
const BROKEN_LAYERS = [
  ['a YAML syntax error', { [ACME]: 'tools: [' }, /acme\/policy.yaml:1/],
  ['an unknown key', { [ACME]: { tols: {} } }, /Did you mean "tools"/],
  [
    'a reference to an unknown tool',
    { [ACME]: { roles: { dev: { tools: ['absent'] } } } },
    /no tool "absent"/,
  ],
  ['an oversized file', { [ACME]: '#'.repeat(4 * 2 ** 20 + 1) }, /larger than 4 MiB/],
  ['a missing include', { [ACME]: { include: 'absent.yaml' } }, /no such file/],
  [
    'a missing environment variable',
    { [ACME]: { tools: { t: tool('x', { env: { A: '{env:UNSET}' } }) } } },
    /UNSET is not set/,
  ],
  ['a misspelled directory', { 'tenants/acme/Room/lab/policy.yaml': {} }, /named rooms\/ is read/],
  ['a misplaced role', { 'tenants/acme/roles/dev.yaml': {} }, /A role must be a directory/],
  ['a file beside the tenant’s directory', { 'tenants/acme.yaml': {} }, /Move this to acme\/policy.yaml/],
  [
    'a webhook with an unknown tool',
    { [ACME]: { ...layerWithWebhook('acme', '/hooks/a'), tools: { say: null } } },
    /no command "say"/,
  ],
  [
    'a route that a webhook of the base already has',
    { [ACME]: layerWithWebhook('acme', '/hooks/base') },
    /has this route too/,
  ],
  ['a directory in place of its file', replaceWith(ACME, mkdirSync), /it is a directory/],
  [
    'a named pipe in place of its file',
    replaceWith(ACME, (path) => execFileSync('mkfifo', [path])),
    /it is a pipe/,
  ],
  [
    'a dangling symlink',
    replaceWith('tenants/acme', (path) => symlinkSync('absent', path)),
    /broken symlink/,
  ],
  ['a symlink loop', replaceWith('tenants/acme', (path) => symlinkSync('acme', path)), /ELOOP/],
];

describe.each(BROKEN_LAYERS)('a layer that is broken by %s', (_, change, cause) => {
  const others = {
    'policy.yaml': base('base', layerWithWebhook('other', '/hooks/base')),
    [GLOBEX]: layerWithVersion('one'),
  };

  test('keeps its last good policy and is reported, while another tenant’s edit still applies', async () => {
    const { live, reported, edit, effectiveVersion } = await openLivePolicy({
      ...others,
      [ACME]: layerWithVersion('good'),
      [LAB]: layerWithVersion('lab'),
    });
    await edit(change);
    expect(reported).toMatchObject({
      failures: [{ layer: 'tenants/acme', tenant: 'acme', cause: expect.stringMatching(cause) }],
      results: ['failed'],
    });
    await edit({ [GLOBEX]: layerWithVersion('two') });
    expect(reported).toMatchObject({ failures: [], results: ['succeeded'] });
    expect([
      effectiveVersion('acme'),
      effectiveVersion('acme', 'lab'),
      effectiveVersion('globex'),
      live.isUpToDate,
    ]).toEqual(['good', 'lab', 'two', false]);
  });

  test('is unavailable if it is new or the gateway is starting, and fails a policy check', async () => {
    const first = await openLivePolicy(others);
    await first.edit(change);
    for (const { live, effectiveVersion } of [first, await openLivePolicy(first.directory)])
      expect([
        effectiveVersion('acme'),
        effectiveVersion('acme', 'lab'),
        effectiveVersion('globex'),
        live.isUpToDate,
      ]).toEqual(['unavailable', 'unavailable', 'one', false]);
    await expect(loadPolicy(first.directory, {})).rejects.toThrow(cause);
  });
});

test('an unavailable tenant has an empty policy, keeps its workspaces, and is served again once it is fixed', async () => {
  const { live, edit, resolvePolicy, effectiveVersion, routeOwners } = await openLivePolicy({
    'policy.yaml': base('base', { ...layerWithWebhook('acme', '/hooks/a'), rooms: { retain: '1s' } }),
    [ACME]: '[',
  });
  const { roles, commands, sandboxes, rooms } = resolvePolicy('acme');
  expect([roles.size, commands.size, sandboxes.size, routeOwners('/hooks/a')]).toEqual([0, 0, 0, undefined]);
  expect(rooms.retainMs).toBe(36_500 * 86_400_000);
  await edit({ [ACME]: layerWithVersion('fixed') });
  expect([effectiveVersion('acme'), routeOwners('/hooks/a'), live.isUpToDate]).toEqual([
    'fixed',
    'acme',
    true,
  ]);
});

test('an edit recompiles only its layer and the layers above it, and a new layer recompiles no other', async () => {
  const { edit, resolvePolicy } = await openLivePolicy({
    [ACME]: layerWithVersion('a'),
    [LAB]: {},
    [GLOBEX]: layerWithVersion('g'),
  });
  const changedBy = async (files) => {
    const all = () => [
      resolvePolicy('other'),
      resolvePolicy('acme'),
      resolvePolicy('acme', 'lab'),
      resolvePolicy('globex'),
    ];
    const before = all();
    await edit(files);
    return all().map((policy, at) => policy !== before[at]);
  };
  expect(await changedBy({ [LAB]: layerWithVersion('lab') })).toEqual([false, false, true, false]);
  expect(await changedBy({ [ACME]: layerWithVersion('acme') })).toEqual([false, true, true, false]);
  expect(
    await changedBy({ 'tenants/new/policy.yaml': {}, 'tenants/acme/rooms/new/policy.yaml': {} }),
  ).not.toContain(true);
  expect(await changedBy({ 'policy.yaml': base('edited') })).toEqual([true, true, true, true]);
});

test('a base whose glob covers the tenants’ directories is not reloaded when their files change', async () => {
  const { edit, resolvePolicy, effectiveVersion } = await openLivePolicy({
    'policy.yaml': base('base', { include: '**/*.yaml' }),
    [ACME]: {},
  });
  const before = resolvePolicy('other');
  await edit({ [GLOBEX]: layerWithVersion('new') });
  expect([resolvePolicy('other') === before, effectiveVersion('globex')]).toEqual([true, 'new']);
});

test('when a layer is removed, the layer below it applies', async () => {
  const { live, edit, effectiveVersion } = await openLivePolicy({
    [ACME]: layerWithVersion('acme'),
    [LAB]: layerWithVersion('lab'),
    [GLOBEX]: '[',
  });
  await edit(remove('tenants/acme/rooms/lab'));
  expect(effectiveVersion('acme', 'lab')).toBe('acme');
  await edit(remove('tenants'));
  expect([effectiveVersion('acme'), effectiveVersion('globex'), live.isUpToDate]).toEqual([
    'base',
    'base',
    true,
  ]);
});

test('a broken room layer affects only its room, which keeps its last good policy or is unavailable if the layer is new', async () => {
  const { reported, edit, effectiveVersion } = await openLivePolicy({
    [ACME]: layerWithVersion('one'),
    [LAB]: layerWithVersion('lab'),
  });
  await edit({ [ACME]: layerWithVersion('two'), [LAB]: '[', 'tenants/acme/rooms/new.yaml': {} });
  expect(['lab', 'new', 'other'].map((room) => effectiveVersion('acme', room))).toEqual([
    'lab',
    'unavailable',
    'two',
  ]);
  expect(reported.failures.map(({ layer }) => layer)).toEqual([
    'tenants/acme/rooms/lab',
    'tenants/acme/rooms/new',
  ]);
});

test('the rooms of a broken tenant keep their policies, and a new room layer is unavailable', async () => {
  const { edit, effectiveVersion } = await openLivePolicy({
    [ACME]: layerWithVersion('acme'),
    [LAB]: layerWithVersion('lab'),
    'tenants/acme/rooms/bare/notes.txt': '',
  });
  await edit({ [ACME]: '[', 'tenants/acme/rooms/new/policy.yaml': layerWithVersion('new') });
  await edit(remove('tenants/acme/rooms/lab'));
  const rooms = () => ['lab', 'new', 'bare'].map((room) => effectiveVersion('acme', room));
  expect(rooms()).toEqual(['lab', 'unavailable', 'acme']);
  await edit({ [ACME]: layerWithVersion('fixed') });
  expect(rooms()).toEqual(['fixed', 'new', 'fixed']);
});

test('a base edit applies to every tenant except those whose layers it makes invalid', async () => {
  const dependentLayer = { roles: { own: { tools: ['old'] } } };
  const { live, reported, edit, effectiveVersion } = await openLivePolicy({
    'policy.yaml': base('one', { tools: { say: tool('one'), old: tool('x') } }),
    [ACME]: dependentLayer,
    [GLOBEX]: dependentLayer,
    'tenants/fine/policy.yaml': {},
  });
  await edit({ 'policy.yaml': base('two') });
  expect(['acme', 'globex', 'fine', 'other'].map((tenant) => effectiveVersion(tenant))).toEqual([
    'one',
    'one',
    'two',
    'two',
  ]);
  expect(reported).toMatchObject({
    failures: [{ tenant: 'acme' }, { tenant: 'globex' }],
    results: ['failed', 'succeeded'],
  });
  await edit({ [ACME]: {}, [GLOBEX]: {} });
  expect([effectiveVersion('acme'), live.isUpToDate]).toEqual(['two', true]);
});

test('a broken base blocks every edit until it is fixed, and prevents startup', async () => {
  const { directory, reported, edit, effectiveVersion } = await openLivePolicy({
    [ACME]: layerWithVersion('one'),
  });
  await edit({ 'policy.yaml': '[' });
  await edit({
    [ACME]: layerWithVersion('two'),
    [GLOBEX]: layerWithVersion('new'),
    'tenants/bad/policy.yaml': '[',
  });
  expect([
    effectiveVersion('acme'),
    effectiveVersion('globex'),
    effectiveVersion('bad'),
    reported.results,
  ]).toEqual(['one', 'base', 'unavailable', ['failed']]);
  await expect(LivePolicy.open(directory, {})).rejects.toThrow(/policy.yaml:1/);
  await edit({ 'policy.yaml': base() });
  expect([effectiveVersion('acme'), effectiveVersion('globex')]).toEqual(['two', 'new']);
});

test('the policy stays in effect if its directory disappears', async () => {
  const { directory, live, edit, effectiveVersion } = await openLivePolicy({
    [LAB]: layerWithVersion('lab'),
  });
  await edit(remove('.'));
  expect([effectiveVersion('acme', 'lab'), live.isUpToDate]).toEqual(['lab', false]);
  await edit(() => writeFiles(directory, { 'policy.yaml': base(), [LAB]: layerWithVersion('back') }));
  expect([effectiveVersion('acme', 'lab'), live.isUpToDate]).toEqual(['back', true]);
});

test('a webhook route stays with its tenant, and passes to a waiting tenant when it is released', async () => {
  const { live, reported, edit, effectiveVersion, routeOwners } = await openLivePolicy({
    [ACME]: layerWithVersion('old'),
    [GLOBEX]: layerWithWebhook('globex', '/hooks/x'),
  });
  await edit({ [ACME]: { ...layerWithVersion('new'), ...layerWithWebhook('acme', '/hooks/x') } });
  expect(reported.failures).toMatchObject([
    { tenant: 'acme', cause: expect.stringContaining('of the tenant globex has this route') },
  ]);
  await edit({
    [GLOBEX]: { ...layerWithVersion('edited'), ...layerWithWebhook('globex', '/hooks/x', 'moved') },
  });
  expect([effectiveVersion('acme'), effectiveVersion('globex'), routeOwners('/hooks/x')]).toEqual([
    'old',
    'edited',
    'globex',
  ]);
  await edit({ [GLOBEX]: {} });
  expect([effectiveVersion('acme'), routeOwners('/hooks/x'), live.isUpToDate]).toEqual(['new', 'acme', true]);
});

test('a route that two tenants both have at startup is shared, and both keep their tools', async () => {
  const { directory, live, edit, effectiveVersion, routeOwners } = await openLivePolicy({
    [ACME]: layerWithWebhook('acme', '/hooks/x'),
    [GLOBEX]: layerWithWebhook('globex', '/hooks/x'),
  });
  expect([
    effectiveVersion('acme'),
    effectiveVersion('globex'),
    routeOwners('/hooks/x'),
    live.isUpToDate,
  ]).toEqual(['base', 'base', 'acme,globex', false]);
  await expect(loadPolicy(directory, {})).rejects.toThrow('has this route too');
  await edit({ [ACME]: {} });
  expect([routeOwners('/hooks/x'), live.isUpToDate]).toEqual(['globex', true]);
});

test('a tenant that was broken at startup is served once it is fixed, even if another tenant has taken its route', async () => {
  const { edit, effectiveVersion, routeOwners } = await openLivePolicy({
    [ACME]: '[',
    [GLOBEX]: layerWithWebhook('globex', '/hooks/x'),
  });
  await edit({ [ACME]: { ...layerWithVersion('fixed'), ...layerWithWebhook('acme', '/hooks/x') } });
  expect([effectiveVersion('acme'), routeOwners('/hooks/x')]).toEqual(['fixed', 'globex,acme']);
});

test('the base can take over a route from a broken tenant', async () => {
  const { edit, effectiveVersion, routeOwners } = await openLivePolicy({
    'policy.yaml': base('one', layerWithWebhook('acme', '/hooks/x')),
    [ACME]: {},
  });
  await edit({ [ACME]: '[' });
  await edit({ 'policy.yaml': base('two', layerWithWebhook('globex', '/hooks/x')) });
  expect([effectiveVersion('globex'), routeOwners('/hooks/x')]).toEqual(['two', 'globex']);
});

test('a file that is still being written is not applied, even if it is new or the base changes meanwhile', async () => {
  const { directory, reported, poll, edit, effectiveVersion } = await openLivePolicy({
    [ACME]: layerWithVersion('old'),
  });
  writeFiles(directory, { 'policy.yaml': base('edited') });
  for (const part of ['', 'tools: {', '{}']) {
    writeFiles(directory, { [ACME]: part, [GLOBEX]: `${part} ` });
    await poll();
    expect([effectiveVersion('acme'), reported.failures]).toEqual(['old', []]);
  }
  expect(effectiveVersion('globex')).toBe('edited');
  await edit({ [ACME]: layerWithVersion('whole') });
  expect(effectiveVersion('acme')).toBe('whole');
});

test('a tenant never falls back to the base if its directory is deleted and recreated between two polls', async () => {
  const { directory, poll, effectiveVersion } = await openLivePolicy({ [ACME]: layerWithVersion('old') });
  remove('tenants/acme')(directory);
  await poll();
  writeFiles(directory, { [ACME]: layerWithVersion('new') });
  await poll();
  expect(effectiveVersion('acme')).toBe('old');
  await poll();
  expect(effectiveVersion('acme')).toBe('new');
});

test('a layer is reloaded when its includes, role directories, {file:} references or the .env file change', async () => {
  const { edit, resolvePolicy } = await openLivePolicy({
    [ACME]: { include: 'tools/**/*.yaml', tools: { t: tool('x', { env: { A: '{file:a}', B: '{env:B}' } }) } },
    'tenants/acme/tools/deep/notes.txt': '',
    'tenants/acme/roles/one/role.yaml': {},
    'tenants/acme/a': 'a1',
    '.env': 'B=b1',
  });
  await edit({ 'tenants/acme/tools/deep/new.yaml': { tools: { found: tool('x') } } });
  expect(resolvePolicy('acme').commands.has('found')).toBe(true);
  await edit({ 'tenants/acme/roles/two/ROLE.md': 'x' });
  expect(resolvePolicy('acme').roles.has('two')).toBe(true);
  await edit({ 'tenants/acme/a': 'a22' });
  expect(resolvePolicy('acme').secrets.values).toEqual(['a22', 'b1']);
  await edit({ '.env': 'B=b22' });
  expect(resolvePolicy('acme').secrets.values).toEqual(['a22', 'b22']);
});

test('a room’s new role is known in its tenant’s other rooms', async () => {
  const { edit, resolvePolicy } = await openLivePolicy({ [ACME]: {} });
  await edit({ [LAB]: { roles: { guest: { tools: ['say'] } } } });
  expect(
    ['acme', 'globex'].map((tenant) => isPolicyRole(resolvePolicy(tenant, 'other'), tenant, 'guest')),
  ).toEqual([true, false]);
});

test('a reload does not repeat the warnings of an unchanged layer', async () => {
  const { reported, edit } = await openLivePolicy({ [GLOBEX]: { tools: { absent: null } } });
  await edit({ [ACME]: { tools: { missing: null } } });
  expect(reported.warnings).toEqual([expect.stringContaining('tools.missing')]);
});

test('with 1,000 layers, every edit is detected within eight polls, and a base edit does not block the event loop', async () => {
  const names = Array.from({ length: 1000 }, (_, at) => `t${at}`);
  const all = (layer) => Object.fromEntries(names.map((name) => [`tenants/${name}/policy.yaml`, layer]));
  const { directory, poll, edit, effectiveVersion } = await openLivePolicy(all({}));
  writeFiles(directory, all(layerWithVersion('own')));
  for (let turn = 0; turn < 9; turn++) await poll();
  expect(new Set(names.map((name) => effectiveVersion(name)))).toEqual(new Set(['own']));

  let eventLoopTurns = 0;
  const timer = setInterval(() => eventLoopTurns++, 0);
  await edit({ 'policy.yaml': base('edited') }).finally(() => clearInterval(timer));
  expect([effectiveVersion('other'), eventLoopTurns > 5]).toEqual(['edited', true]);
});

test('an included URL that hangs blocks no other tenant, and is retried without a second failure report', async () => {
  onTestFinished(() => void (vi.unstubAllGlobals(), vi.restoreAllMocks()));
  const text = JSON.stringify(layerWithVersion('far'));
  const include = {
    url: 'https://example.invalid/',
    sha256: createHash('sha256').update(text).digest('hex'),
  };
  const response = createDeferred();
  const fetch = vi.fn(() => response.promise);
  vi.stubGlobal('fetch', fetch);
  const { reported, edit, effectiveVersion } = await openLivePolicy({ [ACME]: layerWithVersion('old') });
  await edit({ [ACME]: { include: [include] }, [GLOBEX]: layerWithVersion('new') });
  expect([effectiveVersion('acme'), effectiveVersion('globex')]).toEqual(['old', 'new']);
  await edit(() => response.reject(new Error('timed out')));
  expect(reported.failures).toMatchObject([{ tenant: 'acme' }]);

  const now = performance.now.bind(performance);
  const skipTo = (ms) => vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
  await edit(() => skipTo(31_000));
  expect([fetch.mock.calls.length, reported.results]).toEqual([2, []]);
  fetch.mockResolvedValue(new Response(text));
  await edit(() => skipTo(62_000));
  expect(effectiveVersion('acme')).toBe('far');
});
