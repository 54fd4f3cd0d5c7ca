import { expect, test } from 'vitest';
import { loadPolicy } from '../../src/policy/load-policy.ts';
import { formatProblem } from '../../src/policy/problems.ts';
import { createDirectoryWith } from '../support/files.js';

const BASE = {
  version: 1,
  tools: { build: { description: 'x', run: 'true' }, deploy: { description: 'x', run: 'true' } },
};

async function loadFiles(files, base) {
  const { policies, warnings } = await loadPolicy(
    createDirectoryWith({ 'policy.yaml': { ...BASE, ...base }, ...files }),
    {},
  );
  return {
    findRole: (name, tenant = 'any', room) => policies.resolve({ tenant, name: room }).roles.get(name),
    warningText: warnings.map(formatProblem).join('\n'),
  };
}

test('the most specific layer’s role wins, and built-in roles have the lowest priority', async () => {
  const { findRole, warningText } = await loadFiles({
    'roles/qa/role.yaml': 'description: base',
    'tenants/acme/roles/qa/role.json': { description: 'tenant' },
    'tenants/acme/rooms/lab/roles/qa/ROLE.md': '---\ndescription: room: and a colon\n---\nCheck it.',
  });
  expect(
    [findRole('qa'), findRole('qa', 'acme'), findRole('qa', 'acme', 'lab')].map(
      ({ description }) => description,
    ),
  ).toEqual(['base', 'tenant', 'room: and a colon']);
  expect(findRole('qa', 'acme', 'lab').prompt).toBe('Check it.');
  expect(['manager', 'engineer', 'architect'].map((name) => findRole(name).readOnly)).toEqual([
    true,
    false,
    true,
  ]);
  expect(warningText).toBe('');
});

test('a policy without role directories has no built-in roles', async () => {
  expect((await loadFiles({}, { roles: { own: { tools: ['*'] } } })).findRole('engineer')).toBeUndefined();
});

test('null removes a built-in role', async () => {
  const { findRole } = await loadFiles({}, { include: 'warroom:roles', roles: { engineer: null } });
  expect([findRole('engineer'), findRole('qa').name]).toEqual([undefined, 'qa']);
});

test('a role in OSTwin’s format keeps its settings, and is granted no tools', async () => {
  const settings = {
    model: 'vendor/model',
    capabilities: ['testing'],
    quality_gates: ['lint-clean'],
    timeout: 900,
  };
  const { findRole, warningText } = await loadFiles({
    'roles/tester/role.json': {
      ...settings,
      name: 'tester',
      description: '',
      cli: 'agent',
      instance_type: 'worker',
      prompt_file: 'PROMPT.md',
      mcp_refs: ['absent'],
    },
    'roles/tester/PROMPT.md': 'Test.',
    'roles/_base/start.sh': '',
    'roles/registry.json': { roles: [], capability_aliases: { qa: 'testing' } },
  });
  expect(findRole('tester')).toMatchObject({ profile: settings, prompt: 'Test.', tools: new Set() });
  expect(warningText).toMatch(/warning: mcp_refs.0: There is no server "absent".$/);
});

test.for([
  [{ 'role.json': '{ "tools": [' }, 'role.json:1'],
  [
    { 'role.yaml': 'tools: ["*"]\ndenny: [deploy]' },
    'role.yaml:2:1: error: The role "dev" is left out. denny: Unknown key "denny". Did you mean "deny"?',
  ],
  [{ 'role.yaml': 'tools: [biuld]' }, 'There is no tool "biuld"'],
  [{ 'role.yaml': 'extends: nobody' }, 'no role "nobody" to extend'],
  [{ 'role.yaml': 'prompt_file: ../../x' }, 'inside the role’s directory'],
  [{ 'ROLE.md': 'See @skill://absent.' }, '@skill://absent does not match any skill'],
  [{ 'ROLE.md': 'See @skill://round.' }, 'in a circle: @skill://round, @prompt://back, @skill://round'],
])(
  'the broken role %j is reported, affects no other role, and does not fall back to the role in the layer below',
  async ([files, message]) => {
    const brokenRoleFiles = Object.fromEntries(
      Object.entries(files).map(([name, text]) => [`tenants/acme/roles/dev/${name}`, text]),
    );
    const others = {
      'roles/dev/role.yaml': 'tools: ["*"]',
      'tenants/acme/roles/good/role.yaml': 'prompts: [back]',
      'skills/round/SKILL.md': '@prompt://back',
    };
    const { findRole, warningText } = await loadFiles(
      { ...others, ...brokenRoleFiles },
      { prompts: { back: { text: '@skill://round' } } },
    );
    expect(warningText).toContain('error: The role "dev" is left out.');
    expect(warningText).toContain(message);
    expect([findRole('dev', 'acme'), findRole('good', 'acme').name, findRole('dev').name]).toEqual([
      undefined,
      'good',
      'dev',
    ]);
  },
);

test('extends appends to lists and replaces other keys, and a role that extends its own name extends the layer below', async () => {
  const { findRole } = await loadFiles({
    'roles/dev/role.yaml': { tools: ['build'], deny: ['workspace_delete'], model: 'small', prompt: 'Build.' },
    'roles/senior/role.yaml': { extends: 'dev', tools: ['workspace_*'], model: 'large' },
    'tenants/acme/roles/dev/role.yaml': { extends: 'dev', tools: ['deploy'] },
  });
  const listGranted = (role) =>
    ['build', 'deploy', 'workspace_read', 'workspace_delete'].filter((name) => role.tools.has(name));
  expect(findRole('senior')).toMatchObject({ prompt: 'Build.', profile: { model: 'large' } });
  expect([listGranted(findRole('senior')), listGranted(findRole('dev', 'acme'))]).toEqual([
    ['build', 'workspace_read'],
    ['build', 'deploy'],
  ]);
});

test('roles that extend each other are an error', async () => {
  await expect(loadFiles({}, { roles: { a: { extends: 'b' }, b: { extends: 'a' } } })).rejects.toThrow(
    'in a circle',
  );
});

test('references in a prompt are expanded in place', async () => {
  const files = {
    'roles/dev/ROLE.md': 'First. @skill://style. Last.',
    'skills/any/depth/style/SKILL.md': '---\nname: style\n---\nBe @prompt://tone',
  };
  expect(
    (await loadFiles(files, { prompts: { tone: { text: 'brief, $& {{x}}' } } })).findRole('dev').prompt,
  ).toBe('First. Be brief, $& {{x}}. Last.');
});

test('references that expand exponentially are an error', async () => {
  const prompts = Object.fromEntries(
    Array.from({ length: 40 }, (_, at) => [
      `p${at}`,
      { text: at === 39 ? 'x' : `@prompt://p${at + 1} `.repeat(2) },
    ]),
  );
  await expect(
    loadFiles({}, { prompts, roles: { dev: { tools: [], prompt: '@prompt://p0' } } }),
  ).rejects.toThrow('references at most');
});

const WEBHOOK = {
  signature: 'github',
  secret: 'a-secret',
  tenant: 'acme',
  room: 'lab',
  role: 'dev',
  tool: 'build',
};

test.for([
  [{ ...WEBHOOK, signature: undefined }, 'signature: This key is required'],
  [{ ...WEBHOOK, secret: '' }, 'a secret that is not empty'],
  [{ ...WEBHOOK, tool: 'deploy' }, 'does not have this tool'],
  [{ ...WEBHOOK, role: 'deb' }, 'Did you mean "dev"'],
  [{ ...WEBHOOK, tenant: 'other' }, 'cannot serve another tenant or room'],
  [{ ...WEBHOOK, route: '/hooks/first' }, 'has this route too'],
])('the webhook %j is a policy error', async ([webhook, message]) => {
  const base = { roles: { dev: { tools: ['build'] } }, hooks: { first: WEBHOOK } };
  await expect(
    loadFiles({ 'tenants/acme/policy.yaml': { hooks: { second: webhook } } }, base),
  ).rejects.toThrow(message);
});

test('a glob that matches the policy’s own commands does not grant built-in tools with the same prefix', async () => {
  const { findRole } = await loadFiles(
    {},
    { tools: { role_show: BASE.tools.build }, roles: { dev: { tools: ['role_*', 'memory_*'] } } },
  );
  expect(
    ['role_show', 'role_create', 'memory_search'].map((name) => findRole('dev').tools.has(name)),
  ).toEqual([true, false, true]);
});

test.for(['roles/dev.yaml', 'roles/dev/roles.yaml', 'role/dev/role.yaml'])(
  'a tenant’s %s is an error, because the base’s more permissive role would stay in effect',
  async (path) => {
    await expect(
      loadFiles({ 'roles/dev/role.yaml': 'tools: ["*"]', [`tenants/acme/${path}`]: 'tools: []' }),
    ).rejects.toThrow(/Move this|Rename this/);
  },
);

test('a role is left out if it grants tools and has an unknown key, or if it extends a broken role directory', async () => {
  const { findRole, warningText } = await loadFiles(
    {
      'roles/dev/role.yaml': { tools: ['*'], readOnly: true },
      'roles/ops/role.yaml': { tools: ['nothing'] },
    },
    { roles: { kid: { extends: 'ops' } } },
  );
  expect([findRole('dev'), findRole('kid'), findRole('qa').name]).toEqual([undefined, undefined, 'qa']);
  expect(warningText).toContain('Unknown key "readOnly"');
});
