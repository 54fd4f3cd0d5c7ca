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
import { createDirectoryWith } from '../support/files.js';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { times, fillerText } from '../support/stubs.js';

const createMapping = (length, create) => Object.fromEntries(times(length, create));
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const TOOL = { description: 'x', run: 'true' };
const tool = (more) => ({ tools: { a: { ...TOOL, ...more } } });
const when = (conditions) => tool({ variants: [{ when: conditions, run: 'true' }] });
const sandbox = (more) => ({ sandboxes: { default: more } });
const role = (more) => ({ roles: { all: { tools: ['*'], ...more } } });
const DAY = 86_400_000;
const SERVER = { run: 'true' };
const webhook = (route) => ({
  ...tool(),
  hooks: {
    h: { route, signature: 'bearer', secret: fillerText(32), tenant: 't', room: 'r', role: 'all', tool: 'a' },
  },
});

test.each([
  ...Object.entries({
    sandboxes: {},
    bundles: { description: 'x', tools: ['a'] },
    routes: { url: 'https://example.invalid/' },
    repositories: { url: 'https://example.invalid/a.git' },
    hooks: webhook('/hooks/h').hooks.h,
  }).map(([key, entry]) => [
    `the length of a name under ${key}`,
    63,
    (n) => ({ ...tool(), [key]: { [fillerText(n)]: entry } }),
    'up to 63',
  ]),
  ['the length of a role’s name', 63, (n) => ({ roles: { [fillerText(n)]: { tools: ['*'] } } }), 'up to 63'],
  ['the length of a tool’s name', 128, (n) => ({ tools: { [fillerText(n)]: TOOL } }), 'up to 128'],
  [
    'the length of a prompt’s name',
    128,
    (n) => ({ prompts: { [fillerText(n)]: { text: 'x' } } }),
    'up to 128',
  ],
  [
    'the length of a resource’s name',
    128,
    (n) => ({ resources: { [fillerText(n)]: { text: 'x' } } }),
    'up to 128',
  ],
  [
    'the length of a parameter’s name',
    64,
    (n) => tool({ params: { [fillerText(n)]: { stdin: true } } }),
    'up to 64',
  ],
  [
    'the length of a prompt argument’s name',
    64,
    (n) => ({ prompts: { p: { text: 'x', arguments: { [fillerText(n)]: {} } } } }),
    'up to 64',
  ],
  ['the length of a server’s name', 48, (n) => ({ servers: { [fillerText(n)]: SERVER } }), 'up to 48'],
  ['the length of an image’s name', 512, (n) => sandbox({ image: fillerText(n) }), 'an image name'],
  [
    'the length of a package’s name',
    214,
    (n) => sandbox({ packages: { npm: [fillerText(n)] } }),
    'package’s name',
  ],
  [
    'the length of an image repository’s name',
    255,
    (n) => sandbox({ packages: { npm: ['a'], repository: fillerText(n) } }),
    'without a tag',
  ],
  ['the length of a glob', 256, (n) => role({ deny: [`${fillerText(n - 1)}*`] }), '256'],
  ['the number of stars in a glob', 4, (n) => role({ deny: ['x*'.repeat(n)] }), 'four stars'],
  ...['capabilities', 'quality_gates', 'skill_refs', 'mcp_refs'].map((key) => [
    `the length of an item of ${key}`,
    256,
    (n) => role({ [key]: [fillerText(n)] }),
    '256',
  ]),
  [
    'the number of segments in a webhook’s route',
    4,
    (n) => webhook(`/hooks${'/a'.repeat(n)}`),
    'Write a path',
  ],
  [
    'the length of a segment of a webhook’s route',
    63,
    (n) => webhook(`/hooks/${fillerText(n)}`),
    'Write a path',
  ],
  ['the number of steps', 32, (n) => tool({ run: undefined, steps: times(n, () => 'true') }), '32 at most'],
  [
    'the number of variants',
    32,
    (n) => tool({ variants: times(n, (at) => ({ when: `f${at}`, run: 'true' })) }),
    '32 at most',
  ],
  ['the number of conditions of a variant', 16, (n) => when(times(n, (at) => `f${at}`)), '16 at most'],
  [
    'the length of a condition’s "contains"',
    1024,
    (n) => when([{ file: 'f', contains: fillerText(n) }]),
    '1024',
  ],
  ['the number of alerts', 16, (n) => tool({ alerts: times(n, () => ({ pattern: 'x' })) }), '16 at most'],
  ['the number of hints', 16, (n) => tool({ hints: times(n, () => ({ hint: 'x' })) }), '16 at most'],
  ['the length of a hint', 2000, (n) => tool({ hints: [{ hint: fillerText(n) }] }), '2000'],
  [
    'the length of an output’s name',
    255,
    (n) => tool({ output: { type: 'file', name: fillerText(n) } }),
    '255',
  ],
  [
    'the length of a file extension',
    32,
    (n) => tool({ run: 'cat {{p}}', params: { p: { file: `.${fillerText(n)}` } } }),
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
    (n) => tool({ env: { A: `\${vault:${fillerText(n)}/a}` } }),
    'is not a valid secret reference',
  ],
  [
    'the length of a secret’s key',
    63,
    (n) => tool({ env: { A: `\${vault:a/${fillerText(n)}}` } }),
    'is not a valid secret reference',
  ],
  [
    'the length of a capability alias',
    128,
    (n) => ({ capability_aliases: { [fillerText(n)]: 'a' } }),
    'up to 128',
  ],
  ['the length of a role’s prompt', 262_144, (n) => role({ prompt: fillerText(n) }), '262144 characters'],
  [
    'the length of a role’s prompt with its references expanded',
    262_144,
    (n) => ({
      prompts: { p: { text: `${fillerText(100)}@prompt://q` }, q: { text: 'x' } },
      ...role({ prompt: `${fillerText(n - 101)}@prompt://p` }),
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
    (n) => ({
      roles: createMapping(n + 1, (at) => [`r${at}`, at ? { extends: `r${at - 1}` } : { tools: ['*'] }]),
    }),
    '16 deep',
  ],
  [
    'the depth of nested #if blocks',
    16,
    (n) => ({ prompts: { p: { text: '{{#if a}}'.repeat(n) + '{{/if}}'.repeat(n), arguments: { a: {} } } } }),
    '16 levels',
  ],
])('%s may be %d, and one more is a policy error', (_, limit, create, message) => {
  expect(() => parseTestPolicy({ ...BASE, ...create(limit) })).not.toThrow();
  expect(() => parseTestPolicy({ ...BASE, ...create(limit + 1) })).toThrow(message);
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
])('%s may be as low as %d, and %d is a policy error', (_, lowest, tooLow, create) => {
  expect(() => parseTestPolicy({ ...BASE, ...create(lowest) })).not.toThrow();
  expect(() => parseTestPolicy({ ...BASE, ...create(tooLow) })).toThrow(/must be from|or more/);
});

test.each([200, 201])('if a file has %d problems, 200 are reported', (count) => {
  const tools = createMapping(count, (at) => [`t${at}`, { ...TOOL, maxOutput: 1 }]);
  expect(() => parseTestPolicy({ ...BASE, tools })).toThrow(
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
      ...createMapping(n, (at) => [
        `parts/${at + 1}.yaml`,
        at + 1 < n ? { include: `${at + 2}.yaml` } : tool(),
      ]),
    }),
    '8 levels deep',
  ],
  [
    'the number of files in a skill',
    200,
    (n) => skill(createMapping(n - 1, (at) => [`skills/s/${at}`, 'x'])),
    '200 files at most',
  ],
  [
    'the size of a skill in bytes',
    4 * MIB,
    (n) => skill({ 'skills/s/data': fillerText(n - SKILL.length) }),
    '4 MiB at most',
  ],
])('%s may be %d, and one more is reported as a problem', async (_, limit, create, message) => {
  const describeProblems = (n) =>
    loadPolicy(createDirectoryWith(create(n)), {}).then(
      ({ warnings }) => warnings.map(formatProblem).join(),
      String,
    );
  expect(await describeProblems(limit)).toBe('');
  expect(await describeProblems(limit + 1)).toContain(message);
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
  expect(() => parseTestPolicy(text(1_000_001))).toThrow('aliases expanded');
});

test('a layer may have 10,000 files with a total of 64 MiB', () => {
  const directory = createDirectoryWith({ large: fillerText(4 * MIB), a: 'x', b: 'x' });
  const [many, large] = [new PolicyReader(), new PolicyReader()];
  times(9999, (at) => many.files.add(`read-${at}`));
  expect(many.read(join(directory, 'a'))).toHaveLength(1);
  expect(() => many.read(join(directory, 'b'))).toThrow('10000 files at most');
  times(16, () => large.read(join(directory, 'large')));
  expect(() => large.read(join(directory, 'a'))).toThrow('64 MiB at most');
});

test('a policy may have more than 10,000 files if they are in different layers', async () => {
  const layers = createMapping(10_000, (at) => [`tenants/t${at}/policy.yaml`, { limits: { rooms: at + 1 } }]);
  const { policies } = await loadPolicy(createDirectoryWith({ 'policy.yaml': BASE, ...layers }), {});
  expect([policies.layers.size, policies.resolve({ tenant: 't9999' }).limits.rooms]).toEqual([
    10_000, 10_000,
  ]);
}, 600_000);

test('an included URL may return at most 4 MiB', async ({ onTestFinished }) => {
  onTestFinished(() => void vi.unstubAllGlobals());
  const download = (n) => {
    vi.stubGlobal('fetch', () => Promise.resolve(new Response(fillerText(n))));
    return downloadPolicyFile(
      'https://example.invalid/',
      createHash('sha256').update(fillerText(n)).digest('hex'),
    );
  };
  expect((await download(4 * MIB)).length).toBe(4 * MIB);
  await expect(download(4 * MIB + 1)).rejects.toThrow('larger than 4 MiB');
});

test('a glob descends at most 8 directories', () => {
  const [eight, nine] = [8, 9].map((depth) => `${'d/'.repeat(depth)}a.yaml`);
  const directory = createDirectoryWith({ [eight]: '', [nine]: '' });
  expect(new PolicyReader().glob('**/*', directory, directory)).toEqual([eight]);
});

test('helm-values prints a policy of 1,000,000 bytes, and fails for one byte more', async ({
  onTestFinished,
}) => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  const print = (size) => {
    const text = `${JSON.stringify(BASE)}\n#`.padEnd(size, 'x');
    return printHelmValues(join(createDirectoryWith({ 'policy.yaml': text }), 'policy.yaml'));
  };
  await print(1_000_000);
  await expect(print(1_000_001)).rejects.toThrow('1 MB of a ConfigMap');
  expect(write).toHaveBeenCalledOnce();
});
