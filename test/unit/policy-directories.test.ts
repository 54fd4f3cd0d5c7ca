import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PACKS } from '../../src/policy/files/include-loader.ts';
import { LayerLoader } from '../../src/policy/layers/layer-loader.ts';
import { LayerTree } from '../../src/policy/layers/layer-tree.ts';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { createDirectoryWith, writeFiles } from '../support/files.js';

const tool = (run) => ({ description: 'x', run });
const BASE = {
  version: 1,
  sandboxes: { big: { cpus: 4 } },
  tools: { a: tool('a base'), b: { ...tool('b'), sandbox: 'big' } },
  roles: { dev: { tools: ['a', 'b'] } },
  limits: { rooms: 5, concurrentCalls: 6 },
};
const loadFiles = (files) => loadPolicy(createDirectoryWith(files), {});

test('include accepts files, globs and packs, and loads each file once', async () => {
  const { policies, warnings } = await loadFiles({
    'policy.yaml': { ...BASE, include: ['tools/*.yaml', 'tools/c.yaml', 'warroom:git', 'none/*.yaml'] },
    'tools/c.yaml': { include: '../policy.yaml', tools: { c: tool('c') } },
    'tools/d.yaml': 'tools:\n  d: { description: x, run: d }',
  });
  expect([...policies.base.commands.keys()]).toEqual(expect.arrayContaining(['a', 'c', 'd', 'git_log']));
  expect(policies.base.findOrigin('tools', 'd')).toEqual({
    layer: 'base',
    file: expect.stringMatching(/tools\/d.yaml:2$/),
  });
  expect(warnings).toMatchObject([{ message: expect.stringContaining('matches no file') }]);
});

test('a layer overrides entries by name, removes them with null, and applies only to its own tenant or room', async () => {
  const { policies, warnings } = await loadFiles({
    'policy.yaml': BASE,
    'tenants/acme/policy.yaml': { tools: { a: tool('a acme'), b: null }, limits: { rooms: 9 } },
    'tenants/acme/rooms/lab/policy.yaml': {
      tools: { b: tool('b lab') },
      roles: { guest: { tools: ['b'] } },
      rooms: { idle: '1s' },
    },
    'tenants/globex/rooms/lab/policy.yaml': { roles: { dev: null } },
  });
  const listOriginLayers = (tenant, name) =>
    ['a', 'b'].map((each) => policies.resolve({ tenant, name }).findOrigin('tools', each)?.layer);
  expect(warnings).toEqual([]);
  expect(listOriginLayers('other', 'lab')).toEqual(['base', 'base']);
  expect(listOriginLayers('acme', 'Lab')).toEqual(['tenants/acme', undefined]);
  expect(listOriginLayers('acme', 'lab')).toEqual(['tenants/acme', 'tenants/acme/rooms/lab']);
  expect(policies.resolve({ tenant: 'acme' }).roles.get('dev').tools.has('b')).toBe(false);
  expect(policies.resolve({ tenant: 'acme', name: 'lab' })).toMatchObject({
    limits: { rooms: 9, concurrentCalls: 6 },
    rooms: { idleMs: 1000 },
  });
  expect(
    ['lab', 'other'].map((name) => policies.resolve({ tenant: 'globex', name }).roles.has('dev')),
  ).toEqual([false, true]);
});

test.for([
  [
    { 'more.yaml': 'tools:\n  a: { description: x, run: a }' },
    ['more.yaml'],
    /more.yaml:2:3: error: tools.a: This is also in .*policy.yaml:1/,
  ],
  [{}, ['absent.yaml'], /include.0: Cannot read .*absent.yaml: there is no such file/],
  [{}, ['warroom:pyton'], /Did you mean "python"/],
  [{}, ['https://127.0.0.1:1/tools.yaml'], /needs its checksum/],
  [{}, ['http://127.0.0.1:1/tools.yaml'], /starts with https/],
  [
    { 'tenants/acme/policy.yaml': { sandboxes: { big: null } } },
    [],
    /policy.yaml:1:.*no sandbox "big".*arises in the layer tenants\/acme/,
  ],
  [{ 'tenants/acme/rooms/r/policy.yaml': { limits: { rooms: 1 } } }, [], /Limits apply to a whole tenant/],
  [{ 'tenants/acme/roles.yaml': {} }, [], /A layer’s main file must be policy.yaml/],
  [{ 'tenants/acme.yaml': {} }, [], /Move this to acme\/policy.yaml/],
  [{ 'tenants/a b/policy.yaml': {} }, [], /A name here has/],
  [{ 'tenants/acme/policy.yaml': 'tols: {}' }, [], /acme\/policy.yaml:1:1: .*Did you mean "tools"/],
])(
  'an error in a policy directory is reported with its location and an explanation: %j %j',
  async ([files, include, message]) => {
    await expect(loadFiles({ 'policy.yaml': { ...BASE, include }, ...files })).rejects.toThrow(message);
  },
);

test('a poll detects an edit, a new file that matches a glob and a new layer, but not an unrelated file', async () => {
  for (const [change, isDetected] of [
    ['policy.yaml', true],
    ['tools/new.yaml', true],
    ['tenants/acme/policy.yaml', true],
    ['tools/notes.txt', false],
  ]) {
    const directory = createDirectoryWith({ 'policy.yaml': { ...BASE, include: 'tools/*.yaml' } });
    writeFiles(directory, { 'tools/.keep': '' });
    const tree = await LayerTree.open(new LayerLoader(directory, {}));
    writeFiles(directory, { [change]: '{}' });
    await tree.poll();
    expect([change, tree.pending.size > 0]).toEqual([change, isDetected]);
  }
});

test('a mounted ConfigMap, with its symlinks and hidden directories, loads like a plain directory', async () => {
  const files = {
    'policy.yaml': { ...BASE, include: '**/*.yaml' },
    'tools/c.yaml': { tools: { c: tool('c') } },
    'tenants/acme/policy.yaml': { tools: { c: null } },
  };
  const directory = createDirectoryWith(
    Object.fromEntries(Object.entries(files).map(([path, content]) => [`..2026/${path}`, content])),
  );
  symlinkSync('..2026', join(directory, '..data'));
  for (const name of ['policy.yaml', 'tools', 'tenants'])
    symlinkSync(`..data/${name}`, join(directory, name));
  const { policies } = await loadPolicy(directory, {});
  expect(['acme', 'other'].map((tenant) => policies.resolve({ tenant }).commands.has('c'))).toEqual([
    false,
    true,
  ]);
});

test('all packs load together without warnings or unaccepted risks', async () => {
  const { warnings, risks, policies } = await loadFiles({
    'policy.yaml': { ...BASE, include: PACKS.map((pack) => `warroom:${pack}`) },
  });
  expect([warnings, risks]).toEqual([[], []]);
  expect(policies.base.commands.size).toBeGreaterThan(25);
});

test('a glob skips the files of other layers, however it reaches them', async () => {
  const { policies } = await loadFiles({
    'policy.yaml': { ...BASE, include: ['**/*.yaml'] },
    'tenants/acme/policy.yaml': { include: ['**/*.yaml', '../**/own.yaml'] },
    'tenants/acme/rooms/lab/policy.yaml': { include: ['own.yaml'] },
    'tenants/acme/rooms/lab/own.yaml': { tools: { deploy: tool('deploy') } },
  });
  const hasDeployTool = (tenant, name) => policies.resolve({ tenant, name }).commands.has('deploy');
  expect([
    hasDeployTool('acme', 'lab'),
    hasDeployTool('acme', 'other'),
    hasDeployTool('other', 'lab'),
  ]).toEqual([true, false, false]);
});

test('a glob follows a symlink from its own layer into another layer’s directory', async () => {
  const directory = createDirectoryWith({
    'policy.yaml': BASE,
    'tenants/acme/policy.yaml': { include: '**/*.yaml' },
    'tenants/globex/common/deep/narrow.yaml': { tools: { b: null } },
  });
  symlinkSync('../globex/common', join(directory, 'tenants/acme/common'));
  const { policies } = await loadPolicy(directory, {});
  expect(policies.resolve({ tenant: 'acme' }).commands.has('b')).toBe(false);
});

test('removing a tool with null never grants a role more tools', async () => {
  const { policies } = await loadFiles({
    'policy.yaml': {
      version: 1,
      tools: { workspace_write: tool('narrow') },
      roles: { dev: { tools: ['*', 'workspace_write'] } },
    },
    'tenants/acme/policy.yaml': { tools: { workspace_write: null, workspace_delete: null } },
  });
  expect([...policies.resolve({ tenant: 'acme' }).roles.get('dev').tools]).toEqual([
    'workspace_read',
    'workspace_edit',
    'workspace_list',
    'workspace_search',
  ]);
});

test('a layer cannot remove the default sandbox', async () => {
  await expect(
    loadFiles({ 'policy.yaml': BASE, 'tenants/acme/policy.yaml': { sandboxes: { default: null } } }),
  ).rejects.toThrow('cannot be removed');
});

test.for(['tenants/acme.json', 'tenant/acme/policy.yaml', 'tenants/acme/Room/lab/policy.yaml'])(
  'a layer at %s is an error, because it would not apply',
  async (path) => {
    await expect(loadFiles({ 'policy.yaml': BASE, [path]: {} })).rejects.toThrow(/Rename this|Move this/);
  },
);

test('removing a server in a layer also removes the grants of its tools', async () => {
  const { policies } = await loadFiles({
    'policy.yaml': {
      version: 1,
      servers: { files: { run: 'serve' } },
      roles: { dev: { tools: ['files__*'] }, all: { tools: ['*'] } },
    },
    'tenants/acme/policy.yaml': { servers: { files: null } },
  });
  const isGranted = (tenant, role) =>
    policies.resolve({ tenant }).roles.get(role).serverTools.has('files__read');
  expect([isGranted('other', 'dev'), isGranted('other', 'all'), isGranted('acme', 'dev')]).toEqual([
    true,
    false,
    false,
  ]);
});

test.for([
  ['{env:NOT_SET}', 'The variable NOT_SET is not set'],
  ['{file:absent}', 'Cannot read absent: there is no such file'],
])('%s is an error when the policy loads', async ([value, message]) => {
  await expect(
    loadFiles({ 'policy.yaml': { version: 1, tools: { a: { ...tool('a'), env: { A: value } } } } }),
  ).rejects.toThrow(message);
});

test('arguments keep their literal text through merge keys and aliases', async () => {
  const text =
    'version: 1\ntools:\n  a: { <<: &all { description: x, run: [chmod, 0755], env: { CI: 1 } } }\n  b: *all';
  const { commands } = (await loadFiles({ 'policy.yaml': text })).policies.base;
  for (const name of ['a', 'b']) expect(JSON.stringify(commands.get(name).variants)).toContain('0755');
});

test.for([
  ['a glob with five stars', { roles: { dev: { tools: ['*a*a*a*a*ab'] } } }, 'four stars'],
  ['too many values', { x: Array(250_000).fill(1) }, '200000 keys and values'],
  [
    'a parameter that no step of a variant uses',
    { tools: { a: { description: 'x', params: { p: {} }, variants: [{ when: 'f', steps: ['true'] }] } } },
    'No step uses "p"',
  ],
])('a policy with %s is refused with the reason', async ([, policy, message]) => {
  await expect(loadFiles({ 'policy.yaml': { version: 1, ...policy } })).rejects.toThrow(message);
});
