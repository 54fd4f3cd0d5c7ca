import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { parseDocument } from 'yaml';
import { printHelmValues } from '../../src/cli/policy/policy-commands.ts';
import { downloadPolicyFile } from '../../src/policy/files/download.ts';
import { PolicyReader } from '../../src/policy/files/policy-reader.ts';
import { findYamlProblems, findTooManyValues } from '../../src/policy/files/yaml-limits.ts';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { formatProblem } from '../../src/policy/problems.ts';
import { MIB } from '../support/fixtures.js';
import { folderWith } from '../support/folders.js';
import { load } from '../support/policy-text.js';
import { times, x } from '../support/stand-ins.js';

const keyed = (length, make) => Object.fromEntries(times(length, make));
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const TOOL = { description: 'x', run: 'true' };
const tool = (more) => ({ tools: { a: { ...TOOL, ...more } } });
const when = (conditions) => tool({ variants: [{ when: conditions, run: 'true' }] });
const sandbox = (more) => ({ sandboxes: { default: more } });
const role = (more) => ({ roles: { all: { tools: ['*'], ...more } } });
const DAY = 86_400_000;
const SERVER = { run: 'true' };
const hook = (route) => ({
  ...tool(),
  hooks: { h: { route, signature: 'bearer', secret: x(32), tenant: 't', room: 'r', role: 'all', tool: 'a' } },
});

test.each([
  ...Object.entries({
    sandboxes: {},
    bundles: { description: 'x', tools: ['a'] },
    routes: { url: 'https://example.invalid/' },
    repositories: { url: 'https://example.invalid/a.git' },
    hooks: hook('/hooks/h').hooks.h,
  }).map(([key, entry]) => [
    `the length of a name under ${key}`,
    63,
    (n) => ({ ...tool(), [key]: { [x(n)]: entry } }),
    'up to 63',
  ]),
  ['the length of a role’s name', 63, (n) => ({ roles: { [x(n)]: { tools: ['*'] } } }), 'up to 63'],
  ['the length of a tool’s name', 128, (n) => ({ tools: { [x(n)]: TOOL } }), 'up to 128'],
  ['the length of a prompt’s name', 128, (n) => ({ prompts: { [x(n)]: { text: 'x' } } }), 'up to 128'],
  ['the length of a resource’s name', 128, (n) => ({ resources: { [x(n)]: { text: 'x' } } }), 'up to 128'],
  ['the length of a parameter’s name', 64, (n) => tool({ params: { [x(n)]: { stdin: true } } }), 'up to 64'],
  [
    'the length of a prompt argument’s name',
    64,
    (n) => ({ prompts: { p: { text: 'x', arguments: { [x(n)]: {} } } } }),
    'up to 64',
  ],
  ['the length of a server’s name', 48, (n) => ({ servers: { [x(n)]: SERVER } }), 'up to 48'],
  ['the length of an image’s name', 512, (n) => sandbox({ image: x(n) }), 'an image name'],
  ['the length of a package’s name', 214, (n) => sandbox({ packages: { npm: [x(n)] } }), 'package’s name'],
  [
    'the length of an image repository’s name',
    255,
    (n) => sandbox({ packages: { npm: ['a'], repository: x(n) } }),
    'without a tag',
  ],
  ['the length of a glob', 256, (n) => role({ deny: [`${x(n - 1)}*`] }), '256'],
  ['the number of stars in a glob', 4, (n) => role({ deny: ['x*'.repeat(n)] }), 'four stars'],
  ...['capabilities', 'quality_gates', 'skill_refs', 'mcp_refs'].map((key) => [
    `the length of an item of ${key}`,
    256,
    (n) => role({ [key]: [x(n)] }),
    '256',
  ]),
  ['the number of segments in a webhook’s route', 4, (n) => hook(`/hooks${'/a'.repeat(n)}`), 'Write a path'],
  ['the length of a segment of a webhook’s route', 63, (n) => hook(`/hooks/${x(n)}`), 'Write a path'],
  ['the number of steps', 32, (n) => tool({ run: undefined, steps: times(n, () => 'true') }), '32 at most'],
  [
    'the number of variants',
    32,
    (n) => tool({ variants: times(n, (at) => ({ when: `f${at}`, run: 'true' })) }),
    '32 at most',
  ],
  ['the number of conditions of a variant', 16, (n) => when(times(n, (at) => `f${at}`)), '16 at most'],
  ['the length of a condition’s "contains"', 1024, (n) => when([{ file: 'f', contains: x(n) }]), '1024'],
  ['the number of alerts', 16, (n) => tool({ alerts: times(n, () => ({ pattern: 'x' })) }), '16 at most'],
  ['the number of hints', 16, (n) => tool({ hints: times(n, () => ({ hint: 'x' })) }), '16 at most'],
  ['the length of a hint', 2000, (n) => tool({ hints: [{ hint: x(n) }] }), '2000'],
  ['the length of an output’s name', 255, (n) => tool({ output: { type: 'file', name: x(n) } }), '255'],
  [
    'the length of a file extension',
    32,
    (n) => tool({ run: 'cat {{p}}', params: { p: { file: `.${x(n)}` } } }),
    /extension|match/,
  ],
  ['maxOutput', 16 * MIB, (n) => tool({ maxOutput: n }), 'must be from'],
  ['cpus', 1024, (n) => sandbox({ cpus: n }), '1024 or less'],
  ['pids', 4_000_000, (n) => sandbox({ pids: n }), '4000000 or less'],
  ['warm', 1000, (n) => sandbox({ warm: n }), '1000 or less'],
  ['memory', 2 ** 44, (n) => sandbox({ memory: n }), 'must be from'],
  ['tmp', 2 ** 44, (n) => sandbox({ memory: 2 ** 44, tmp: n }), 'must be from'],
  ['disk', 2 ** 47, (n) => sandbox({ disk: n }), 'must be from'],
  ['network.maxBytes', 2 ** 47, (n) => sandbox({ network: { maxBytes: n } }), 'must be from'],
  ['limits.memory', 2 ** 50, (n) => ({ limits: { memory: n } }), 'must be from'],
  ['a tool’s timeout', 7 * DAY, (n) => tool({ timeout: `${n}ms` }), 'must be from'],
  ['a tool’s wait', DAY, (n) => tool({ wait: `${n}ms` }), 'must be from'],
  ['a server’s timeout', DAY, (n) => ({ servers: { s: { ...SERVER, timeout: `${n}ms` } } }), 'must be from'],
  ['a role’s timeout', 365 * DAY, (n) => role({ timeout: `${n}ms` }), 'must be from'],
  ['rooms.idle', 365 * DAY, (n) => ({ rooms: { idle: `${n}ms` } }), 'must be from'],
  ['rooms.retain', 36_500 * DAY, (n) => ({ rooms: { retain: `${n}ms` } }), 'must be from'],
  [
    'the length of a secret’s name',
    63,
    (n) => tool({ env: { A: `\${vault:${x(n)}/a}` } }),
    'is not a valid secret reference',
  ],
  [
    'the length of a secret’s key',
    63,
    (n) => tool({ env: { A: `\${vault:a/${x(n)}}` } }),
    'is not a valid secret reference',
  ],
  ['the length of a capability alias', 128, (n) => ({ capability_aliases: { [x(n)]: 'a' } }), 'up to 128'],
  ['the length of a role’s prompt', 262_144, (n) => role({ prompt: x(n) }), '262144 characters'],
  [
    'the length of a role’s prompt with its references expanded',
    262_144,
    (n) => ({
      prompts: { p: { text: `${x(100)}@prompt://q` }, q: { text: 'x' } },
      ...role({ prompt: `${x(n - 101)}@prompt://p` }),
    }),
    '262144 characters',
  ],
  [
    'the number of references in a role’s prompt',
    1000,
    (n) => ({ prompts: { p: { text: 'x' } }, ...role({ prompt: '@prompt://p '.repeat(n) }) }),
    '1000 references',
  ],
  [
    'the depth of "extends"',
    16,
    (n) => ({ roles: keyed(n + 1, (at) => [`r${at}`, at ? { extends: `r${at - 1}` } : { tools: ['*'] }]) }),
    '16 deep',
  ],
  [
    'the depth of nested #if blocks',
    16,
    (n) => ({ prompts: { p: { text: '{{#if a}}'.repeat(n) + '{{/if}}'.repeat(n), arguments: { a: {} } } } }),
    '16 levels',
  ],
])('%s may be %d, and one more is a policy error', (_, limit, make, words) => {
  expect(() => load({ ...BASE, ...make(limit) })).not.toThrow();
  expect(() => load({ ...BASE, ...make(limit + 1) })).toThrow(words);
});

test.each([
  ['cpus', 0.05, 0.049, (cpus) => sandbox({ cpus })],
  ['pids', 16, 15, (pids) => sandbox({ pids })],
  ['memory', 32 * MIB, 32 * MIB - 1, (memory) => sandbox({ memory })],
  [
    'limits.memory',
    32 * MIB,
    32 * MIB - 1,
    (memory) => ({ ...sandbox({ memory: '32Mi' }), limits: { memory } }),
  ],
  ['tmp', MIB, MIB - 1, (tmp) => sandbox({ tmp })],
  ['disk', MIB, MIB - 1, (disk) => sandbox({ disk })],
  ['network.maxBytes', 1024, 1023, (maxBytes) => sandbox({ network: { maxBytes } })],
  ['maxOutput', 256, 255, (maxOutput) => tool({ maxOutput })],
])('%s may be as low as %d, and %d is a policy error', (_, lowest, less, make) => {
  expect(() => load({ ...BASE, ...make(lowest) })).not.toThrow();
  expect(() => load({ ...BASE, ...make(less) })).toThrow(/must be from|or more/);
});

test.each([200, 201])('if a file has %d problems, 200 are reported', (count) => {
  const tools = keyed(count, (at) => [`t${at}`, { ...TOOL, maxOutput: 1 }]);
  expect(() => load({ ...BASE, tools })).toThrow(
    expect.objectContaining({ problems: times(200, () => expect.anything()) }),
  );
});

test.each([20, 21])('if a file has %d YAML errors, 20 are reported', (count) => {
  const text = `[${'*missing,'.repeat(count)}]`;
  expect(findYamlProblems(parseDocument(text), text)).toHaveLength(20);
});

const SKILL = '---\ndescription: x\n---\nx';
const skill = (files) => ({ 'policy.yaml': BASE, 'skills/s/SKILL.md': SKILL, ...files });

test.each([
  [
    'the size of a file in bytes',
    4 * MIB,
    (n) => ({ 'policy.yaml': `${JSON.stringify(BASE)}\n#`.padEnd(n, 'x') }),
    'larger than 4 MiB',
  ],
  [
    'the depth of includes',
    8,
    (n) => ({
      'policy.yaml': { ...BASE, include: 'parts/1.yaml' },
      ...keyed(n, (at) => [`parts/${at + 1}.yaml`, at + 1 < n ? { include: `${at + 2}.yaml` } : tool()]),
    }),
    '8 levels deep',
  ],
  [
    'the number of files in a skill',
    200,
    (n) => skill(keyed(n - 1, (at) => [`skills/s/${at}`, 'x'])),
    '200 files at most',
  ],
  [
    'the size of a skill in bytes',
    4 * MIB,
    (n) => skill({ 'skills/s/data': x(n - SKILL.length) }),
    '4 MiB at most',
  ],
])('%s may be %d, and one more is reported as a problem', async (_, limit, make, words) => {
  const said = (n) =>
    loadPolicy(folderWith(make(n)), {}).then(({ warnings }) => warnings.map(formatProblem).join(), String);
  expect(await said(limit)).toBe('');
  expect(await said(limit + 1)).toContain(words);
});

test('a file may have 200,000 keys and values, and a list itself counts as one', () => {
  const list = (n) => `[${'1,'.repeat(n - 1)}]`;
  expect(findTooManyValues(list(200_000))).toBeUndefined();
  expect(findTooManyValues(list(200_001))[1]).toContain('200000 keys and values');
});

test('a file may have a million values after its aliases are expanded', () => {
  // The values are empty lists, because a scalar's text would also count towards the limit.
  const text = (n) => `[&a [${'[],'.repeat(999)}], ${'*a,'.repeat(998)} ${'[],'.repeat(n - 999_001)}]`;
  expect(findYamlProblems(parseDocument(text(1_000_000)), '')).toEqual([]);
  expect(() => load(text(1_000_001))).toThrow('aliases expanded');
});

test('a layer may have 10,000 files with a total of 64 MiB', () => {
  const folder = folderWith({ large: x(4 * MIB), a: 'x', b: 'x' });
  const [many, large] = [new PolicyReader(), new PolicyReader()];
  times(9999, (at) => many.files.add(`read-${at}`));
  expect(many.read(join(folder, 'a'))).toHaveLength(1);
  expect(() => many.read(join(folder, 'b'))).toThrow('10000 files at most');
  times(16, () => large.read(join(folder, 'large')));
  expect(() => large.read(join(folder, 'a'))).toThrow('64 MiB at most');
});

test('a policy may have more than 10,000 files if they are in different layers', async () => {
  const layers = keyed(10_000, (at) => [`tenants/t${at}/policy.yaml`, { limits: { rooms: at + 1 } }]);
  const { policies } = await loadPolicy(folderWith({ 'policy.yaml': BASE, ...layers }), {});
  expect([policies.layers.size, policies.resolve({ tenant: 't9999' }).limits.rooms]).toEqual([
    10_000, 10_000,
  ]);
}, 600_000);

test('an included URL may return at most 4 MiB', async ({ onTestFinished }) => {
  onTestFinished(() => void vi.unstubAllGlobals());
  const fetched = (n) => {
    vi.stubGlobal('fetch', () => Promise.resolve(new Response(x(n))));
    return downloadPolicyFile('https://example.invalid/', createHash('sha256').update(x(n)).digest('hex'));
  };
  expect((await fetched(4 * MIB)).length).toBe(4 * MIB);
  await expect(fetched(4 * MIB + 1)).rejects.toThrow('larger than 4 MiB');
});

test('a glob descends at most 8 directories', () => {
  const [eight, nine] = [8, 9].map((depth) => `${'d/'.repeat(depth)}a.yaml`);
  const folder = folderWith({ [eight]: '', [nine]: '' });
  expect(new PolicyReader().glob('**/*', folder, folder)).toEqual([eight]);
});

test('helm-values prints a policy of 1,000,000 bytes, and fails for one byte more', async ({
  onTestFinished,
}) => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  const print = (size) => {
    const text = `${JSON.stringify(BASE)}\n#`.padEnd(size, 'x');
    return printHelmValues(join(folderWith({ 'policy.yaml': text }), 'policy.yaml'));
  };
  await print(1_000_000);
  await expect(print(1_000_001)).rejects.toThrow('1 MB of a ConfigMap');
  expect(write).toHaveBeenCalledOnce();
});
