import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { isPolicyRole } from '../../src/calls/runtime-definitions.ts';
import { LivePolicy } from '../../src/policy/live-policy.ts';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { createDeferred } from '../../src/util/async.ts';
import { folderWith, writeFiles } from '../support/folders.js';

const tool = (description, more) => ({ description, run: 'true', ...more });
const saying = (word) => ({ tools: { say: tool(word) } });
const base = (word = 'base', more = {}) => ({
  version: 1,
  ...saying(word),
  roles: { dev: { tools: ['*'] } },
  ...more,
});
const hook = (tenant, route, room = 'ci') => ({
  hooks: {
    [`of-${tenant}`]: { tenant, room, route, role: 'dev', tool: 'say', secret: 's', signature: 'github' },
  },
});
const [ACME, GLOBEX, LAB] = ['acme', 'globex', 'acme/rooms/lab'].map((name) => `tenants/${name}/policy.yaml`);

/** A live policy whose polls the test makes. */
async function open(files) {
  const folder = typeof files === 'string' ? files : folderWith({ 'policy.yaml': base(), ...files });
  const live = await LivePolicy.open(folder, {});
  const heard = { failures: [], results: [], warnings: [] };
  const events = {
    onWarning: ({ message }) => heard.warnings.push(message),
    onFailure: (failure) => heard.failures.push(failure),
    onReload: (result) => heard.results.push(result),
  };
  const poll = () => live.poll(events);
  const of = (tenant, name) => live.current.resolve({ tenant, name });
  /** `change` is files to write, or a function of the folder. */
  const edit = async (change) => {
    for (const list of Object.values(heard)) list.length = 0;
    if (typeof change === 'function') change(folder);
    else writeFiles(folder, change);
    for (let turn = 0; turn < 4; turn++) await poll();
  };
  const says = (...room) =>
    of(...room).unavailable ? 'unavailable' : of(...room).commands.get('say').description;
  const holder = (route) =>
    live.current.webhooksByRoute
      .get(route)
      ?.map(({ tenant }) => tenant)
      .join();
  return { folder, live, heard, poll, edit, of, says, holder };
}

const remove = (path) => (folder) => rmSync(join(folder, path), { recursive: true });
const inPlaceOf = (path, make) => (folder) => {
  rmSync(join(folder, path), { recursive: true, force: true });
  mkdirSync(join(folder, path, '..'), { recursive: true });
  make(join(folder, path));
};
const BROKEN = [
  ['YAML syntax', { [ACME]: 'tools: [' }, /acme\/policy.yaml:1/],
  ['the schema', { [ACME]: { tols: {} } }, /Did you mean "tools"/],
  ['a cross-reference', { [ACME]: { roles: { dev: { tools: ['absent'] } } } }, /no tool "absent"/],
  ['an oversized file', { [ACME]: '#'.repeat(4 * 2 ** 20 + 1) }, /larger than 4 MiB/],
  ['a missing include', { [ACME]: { include: 'absent.yaml' } }, /no such file/],
  [
    'a missing variable',
    { [ACME]: { tools: { t: tool('x', { env: { A: '{env:UNSET}' } }) } } },
    /UNSET is not set/,
  ],
  ['a misspelt folder', { 'tenants/acme/Room/lab/policy.yaml': {} }, /named rooms\/ is read/],
  ['a misplaced role', { 'tenants/acme/roles/dev.yaml': {} }, /A role must be a directory/],
  ['a file beside the folder', { 'tenants/acme.yaml': {} }, /Move this to acme\/policy.yaml/],
  [
    'a hook of an unknown tool',
    { [ACME]: { ...hook('acme', '/hooks/a'), tools: { say: null } } },
    /no command "say"/,
  ],
  ['the route of a base hook', { [ACME]: hook('acme', '/hooks/base') }, /has this route too/],
  ['a folder for a file', inPlaceOf(ACME, mkdirSync), /it is a directory/],
  ['a pipe for a file', inPlaceOf(ACME, (path) => execFileSync('mkfifo', [path])), /it is a pipe/],
  ['a link to nowhere', inPlaceOf('tenants/acme', (path) => symlinkSync('absent', path)), /broken symlink/],
  ['a link to itself', inPlaceOf('tenants/acme', (path) => symlinkSync('acme', path)), /ELOOP/],
];

describe.each(BROKEN)('a layer that is broken by %s', (_, change, cause) => {
  const others = { 'policy.yaml': base('base', hook('other', '/hooks/base')), [GLOBEX]: saying('one') };

  test('keeps its last good policy and is named, while another tenant’s edit applies', async () => {
    const { live, heard, edit, says } = await open({
      ...others,
      [ACME]: saying('good'),
      [LAB]: saying('lab'),
    });
    await edit(change);
    expect(heard).toMatchObject({
      failures: [{ layer: 'tenants/acme', tenant: 'acme', cause: expect.stringMatching(cause) }],
      results: ['failed'],
    });
    await edit({ [GLOBEX]: saying('two') });
    expect(heard).toMatchObject({ failures: [], results: ['succeeded'] });
    expect([says('acme'), says('acme', 'lab'), says('globex'), live.isUpToDate]).toEqual([
      'good',
      'lab',
      'two',
      false,
    ]);
  });

  test('is unavailable when it is new and at a start, and fails a check', async () => {
    const first = await open(others);
    await first.edit(change);
    for (const { live, says } of [first, await open(first.folder)])
      expect([says('acme'), says('acme', 'lab'), says('globex'), live.isUpToDate]).toEqual([
        'unavailable',
        'unavailable',
        'one',
        false,
      ]);
    await expect(loadPolicy(first.folder, {})).rejects.toThrow(cause);
  });
});

test('an unavailable tenant has nothing, keeps its workspaces, and is served again once it is fixed', async () => {
  const { live, edit, of, says, holder } = await open({
    'policy.yaml': base('base', { ...hook('acme', '/hooks/a'), rooms: { retain: '1s' } }),
    [ACME]: '[',
  });
  const { roles, commands, sandboxes, rooms } = of('acme');
  expect([roles.size, commands.size, sandboxes.size, holder('/hooks/a')]).toEqual([0, 0, 0, undefined]);
  expect(rooms.retainMs).toBe(36_500 * 86_400_000);
  await edit({ [ACME]: saying('fixed') });
  expect([says('acme'), holder('/hooks/a'), live.isUpToDate]).toEqual(['fixed', 'acme', true]);
});

test('an edit compiles only its own layer and those on it, and a new layer only itself', async () => {
  const { edit, of } = await open({ [ACME]: saying('a'), [LAB]: {}, [GLOBEX]: saying('g') });
  const changedBy = async (files) => {
    const all = () => [of('other'), of('acme'), of('acme', 'lab'), of('globex')];
    const before = all();
    await edit(files);
    return all().map((policy, at) => policy !== before[at]);
  };
  expect(await changedBy({ [LAB]: saying('lab') })).toEqual([false, false, true, false]);
  expect(await changedBy({ [ACME]: saying('acme') })).toEqual([false, true, true, false]);
  expect(
    await changedBy({ 'tenants/new/policy.yaml': {}, 'tenants/acme/rooms/new/policy.yaml': {} }),
  ).not.toContain(true);
  expect(await changedBy({ 'policy.yaml': base('edited') })).toEqual([true, true, true, true]);
});

test('a base whose glob covers the tenants’ folders is not reloaded for their files', async () => {
  const { edit, of, says } = await open({
    'policy.yaml': base('base', { include: '**/*.yaml' }),
    [ACME]: {},
  });
  const before = of('other');
  await edit({ [GLOBEX]: saying('new') });
  expect([of('other') === before, says('globex')]).toEqual([true, 'new']);
});

test('a layer that is removed gives way to the one below', async () => {
  const { live, edit, says } = await open({ [ACME]: saying('acme'), [LAB]: saying('lab'), [GLOBEX]: '[' });
  await edit(remove('tenants/acme/rooms/lab'));
  expect(says('acme', 'lab')).toBe('acme');
  await edit(remove('tenants'));
  expect([says('acme'), says('globex'), live.isUpToDate]).toEqual(['base', 'base', true]);
});

test('a broken room layer costs only its room, and a new one closes only its room', async () => {
  const { heard, edit, says } = await open({ [ACME]: saying('one'), [LAB]: saying('lab') });
  await edit({ [ACME]: saying('two'), [LAB]: '[', 'tenants/acme/rooms/new.yaml': {} });
  expect(['lab', 'new', 'other'].map((room) => says('acme', room))).toEqual(['lab', 'unavailable', 'two']);
  expect(heard.failures.map(({ layer }) => layer)).toEqual([
    'tenants/acme/rooms/lab',
    'tenants/acme/rooms/new',
  ]);
});

test('the rooms of a broken tenant stay as they were, and a new room layer is unavailable', async () => {
  const { edit, says } = await open({
    [ACME]: saying('acme'),
    [LAB]: saying('lab'),
    'tenants/acme/rooms/bare/notes.txt': '',
  });
  await edit({ [ACME]: '[', 'tenants/acme/rooms/new/policy.yaml': saying('new') });
  await edit(remove('tenants/acme/rooms/lab'));
  const rooms = () => ['lab', 'new', 'bare'].map((room) => says('acme', room));
  expect(rooms()).toEqual(['lab', 'unavailable', 'acme']);
  await edit({ [ACME]: saying('fixed') });
  expect(rooms()).toEqual(['fixed', 'new', 'fixed']);
});

test('a base edit applies to all but the tenants whose layers it makes invalid', async () => {
  const needy = { roles: { own: { tools: ['old'] } } };
  const { live, heard, edit, says } = await open({
    'policy.yaml': base('one', { tools: { say: tool('one'), old: tool('x') } }),
    [ACME]: needy,
    [GLOBEX]: needy,
    'tenants/fine/policy.yaml': {},
  });
  await edit({ 'policy.yaml': base('two') });
  expect(['acme', 'globex', 'fine', 'other'].map((tenant) => says(tenant))).toEqual([
    'one',
    'one',
    'two',
    'two',
  ]);
  expect(heard).toMatchObject({
    failures: [{ tenant: 'acme' }, { tenant: 'globex' }],
    results: ['failed', 'succeeded'],
  });
  await edit({ [ACME]: {}, [GLOBEX]: {} });
  expect([says('acme'), live.isUpToDate]).toEqual(['two', true]);
});

test('a broken base holds back every edit until it is fixed, and does not start', async () => {
  const { folder, heard, edit, says } = await open({ [ACME]: saying('one') });
  await edit({ 'policy.yaml': '[' });
  await edit({ [ACME]: saying('two'), [GLOBEX]: saying('new'), 'tenants/bad/policy.yaml': '[' });
  expect([says('acme'), says('globex'), says('bad'), heard.results]).toEqual([
    'one',
    'base',
    'unavailable',
    ['failed'],
  ]);
  await expect(LivePolicy.open(folder, {})).rejects.toThrow(/policy.yaml:1/);
  await edit({ 'policy.yaml': base() });
  expect([says('acme'), says('globex')]).toEqual(['two', 'new']);
});

test('a policy folder that vanishes stays in force', async () => {
  const { folder, live, edit, says } = await open({ [LAB]: saying('lab') });
  await edit(remove('.'));
  expect([says('acme', 'lab'), live.isUpToDate]).toEqual(['lab', false]);
  await edit(() => writeFiles(folder, { 'policy.yaml': base(), [LAB]: saying('back') }));
  expect([says('acme', 'lab'), live.isUpToDate]).toEqual(['back', true]);
});

test('a hook’s route stays with its tenant, and passes to the one that waits when it is given up', async () => {
  const { live, heard, edit, says, holder } = await open({
    [ACME]: saying('old'),
    [GLOBEX]: hook('globex', '/hooks/x'),
  });
  await edit({ [ACME]: { ...saying('new'), ...hook('acme', '/hooks/x') } });
  expect(heard.failures).toMatchObject([
    { tenant: 'acme', cause: expect.stringContaining('of the tenant globex has this route') },
  ]);
  await edit({ [GLOBEX]: { ...saying('edited'), ...hook('globex', '/hooks/x', 'moved') } });
  expect([says('acme'), says('globex'), holder('/hooks/x')]).toEqual(['old', 'edited', 'globex']);
  await edit({ [GLOBEX]: {} });
  expect([says('acme'), holder('/hooks/x'), live.isUpToDate]).toEqual(['new', 'acme', true]);
});

test('a route that two tenants have at a start is shared, and both keep their tools', async () => {
  const { folder, live, edit, says, holder } = await open({
    [ACME]: hook('acme', '/hooks/x'),
    [GLOBEX]: hook('globex', '/hooks/x'),
  });
  expect([says('acme'), says('globex'), holder('/hooks/x'), live.isUpToDate]).toEqual([
    'base',
    'base',
    'acme,globex',
    false,
  ]);
  await expect(loadPolicy(folder, {})).rejects.toThrow('has this route too');
  await edit({ [ACME]: {} });
  expect([holder('/hooks/x'), live.isUpToDate]).toEqual(['globex', true]);
});

test('a tenant that was broken at the start is served once it is fixed, though another has taken its route', async () => {
  const { edit, says, holder } = await open({ [ACME]: '[', [GLOBEX]: hook('globex', '/hooks/x') });
  await edit({ [ACME]: { ...saying('fixed'), ...hook('acme', '/hooks/x') } });
  expect([says('acme'), holder('/hooks/x')]).toEqual(['fixed', 'globex,acme']);
});

test('the base takes a route from a tenant that is broken', async () => {
  const { edit, says, holder } = await open({
    'policy.yaml': base('one', hook('acme', '/hooks/x')),
    [ACME]: {},
  });
  await edit({ [ACME]: '[' });
  await edit({ 'policy.yaml': base('two', hook('globex', '/hooks/x')) });
  expect([says('globex'), holder('/hooks/x')]).toEqual(['two', 'globex']);
});

test('a file that is still being written does not apply, also when it is new or the base changes meanwhile', async () => {
  const { folder, heard, poll, edit, says } = await open({ [ACME]: saying('old') });
  writeFiles(folder, { 'policy.yaml': base('edited') });
  for (const part of ['', 'tools: {', '{}']) {
    writeFiles(folder, { [ACME]: part, [GLOBEX]: `${part} ` });
    await poll();
    expect([says('acme'), heard.failures]).toEqual(['old', []]);
  }
  expect(says('globex')).toBe('edited');
  await edit({ [ACME]: saying('whole') });
  expect(says('acme')).toBe('whole');
});

test('a folder that is deleted and written again between two polls never leaves its tenant with the base', async () => {
  const { folder, poll, says } = await open({ [ACME]: saying('old') });
  remove('tenants/acme')(folder);
  await poll();
  writeFiles(folder, { [ACME]: saying('new') });
  await poll();
  expect(says('acme')).toBe('old');
  await poll();
  expect(says('acme')).toBe('new');
});

test('a layer follows its includes, its role folders, its {file:} and the .env file', async () => {
  const { edit, of } = await open({
    [ACME]: { include: 'tools/**/*.yaml', tools: { t: tool('x', { env: { A: '{file:a}', B: '{env:B}' } }) } },
    'tenants/acme/tools/deep/notes.txt': '',
    'tenants/acme/roles/one/role.yaml': {},
    'tenants/acme/a': 'a1',
    '.env': 'B=b1',
  });
  await edit({ 'tenants/acme/tools/deep/new.yaml': { tools: { found: tool('x') } } });
  expect(of('acme').commands.has('found')).toBe(true);
  await edit({ 'tenants/acme/roles/two/ROLE.md': 'x' });
  expect(of('acme').roles.has('two')).toBe(true);
  await edit({ 'tenants/acme/a': 'a22' });
  expect(of('acme').secrets.values).toEqual(['a22', 'b1']);
  await edit({ '.env': 'B=b22' });
  expect(of('acme').secrets.values).toEqual(['a22', 'b22']);
});

test('a room’s new role is known in its tenant’s other rooms', async () => {
  const { edit, of } = await open({ [ACME]: {} });
  await edit({ [LAB]: { roles: { guest: { tools: ['say'] } } } });
  expect(['acme', 'globex'].map((tenant) => isPolicyRole(of(tenant, 'other'), tenant, 'guest'))).toEqual([
    true,
    false,
  ]);
});

test('a reload repeats no warning of a layer that has not changed', async () => {
  const { heard, edit } = await open({ [GLOBEX]: { tools: { absent: null } } });
  await edit({ [ACME]: { tools: { missing: null } } });
  expect(heard.warnings).toEqual([expect.stringContaining('tools.missing')]);
});

test('among 1,000 layers every edit is found within eight polls, and a base edit lets other work run', async () => {
  const names = Array.from({ length: 1000 }, (_, at) => `t${at}`);
  const all = (layer) => Object.fromEntries(names.map((name) => [`tenants/${name}/policy.yaml`, layer]));
  const { folder, poll, edit, says } = await open(all({}));
  writeFiles(folder, all(saying('own')));
  for (let turn = 0; turn < 9; turn++) await poll();
  expect(new Set(names.map((name) => says(name)))).toEqual(new Set(['own']));

  let turns = 0;
  const timer = setInterval(() => turns++, 0);
  await edit({ 'policy.yaml': base('edited') }).finally(() => clearInterval(timer));
  expect([says('other'), turns > 5]).toEqual(['edited', true]);
});

test('a URL that hangs holds back no other tenant, and is tried again without a second report', async () => {
  onTestFinished(() => void (vi.unstubAllGlobals(), vi.restoreAllMocks()));
  const text = JSON.stringify(saying('far'));
  const include = {
    url: 'https://example.invalid/',
    sha256: createHash('sha256').update(text).digest('hex'),
  };
  const answer = createDeferred();
  const fetch = vi.fn(() => answer.promise);
  vi.stubGlobal('fetch', fetch);
  const { heard, edit, says } = await open({ [ACME]: saying('old') });
  await edit({ [ACME]: { include: [include] }, [GLOBEX]: saying('new') });
  expect([says('acme'), says('globex')]).toEqual(['old', 'new']);
  await edit(() => answer.reject(new Error('timed out')));
  expect(heard.failures).toMatchObject([{ tenant: 'acme' }]);

  const now = performance.now.bind(performance);
  const skipTo = (ms) => vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
  await edit(() => skipTo(31_000));
  expect([fetch.mock.calls.length, heard.results]).toEqual([2, []]);
  fetch.mockResolvedValue(new Response(text));
  await edit(() => skipTo(62_000));
  expect(says('acme')).toBe('far');
});
