import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Refusal } from '../../src/errors.ts';
import { createDynamicRole, resolveDynamicRole } from '../../src/policy/roles/dynamic-role.ts';
import { resolvePreset, createPreset } from '../../src/policy/roles/preset.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';

const COMMANDS = ['a', 'ab', 'b'];
const TOOLS = [...COMMANDS, 'workspace_write', 'role_create', 'room_close', 'files__read', 'files__write'];
const GRANTS = [...TOOLS, '*', 'a*', 'room_*', 'files__*'];

const anyRole = fc.record({
  tools: fc.subarray(GRANTS),
  deny: fc.subarray(GRANTS, { maxLength: 2 }),
  workspace: fc.constantFrom('read-only', undefined),
});
const anyPolicy = fc.record({ maker: anyRole, other: anyRole }).map(
  (each) =>
    parseTestPolicy({
      version: 1,
      servers: { files: { run: 'x' } },
      tools: Object.fromEntries(COMMANDS.map((name) => [name, { description: 'x', run: 'x' }])),
      roles: each,
    }).policy,
);
// Loading a policy takes far longer than the code under test, so the runs share a fixed sample of policies.
const sampledPolicy = fc.constantFrom(...fc.sample(anyPolicy, { seed: 1, numRuns: 120 }));
const listPermissions = (role) => [
  ...TOOLS.filter((name) => role.tools.has(name) || role.serverTools.has(name)),
  ...role.tools,
  ...(role.readOnly ? [] : ['writing']),
];

function ignoreRefusal(create) {
  try {
    return create();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
}

test('a chain of dynamic roles never reuses a policy role’s name or exceeds its creators’ permissions, even after a policy change', () => {
  const anyRoleRequest = fc.record({
    name: fc.constantFrom('new', 'newer', 'newest', 'other'),
    tools: fc.subarray(GRANTS, { maxLength: 2 }),
    readOnly: fc.boolean(),
    capabilities: fc.constant([]),
  });
  let rolesWithTools = 0;
  fc.assert(
    fc.property(
      sampledPolicy,
      sampledPolicy,
      fc.array(anyRoleRequest, { minLength: 1, maxLength: 3 }),
      (policy, laterPolicy, requests) => {
        let [maker, makerLater] = [policy, laterPolicy].map((each) => each.roles.get('maker'));
        for (const request of requests) {
          const dynamicRole = ignoreRefusal(() => createDynamicRole(policy, maker, request));
          if (!dynamicRole) continue;
          const [role, roleLater] = [policy, laterPolicy].map((each) =>
            resolveDynamicRole(each, dynamicRole),
          );
          expect(policy.roles.has(dynamicRole.name)).toBe(false);
          expect(listPermissions(maker)).toEqual(
            expect.arrayContaining([...listPermissions(role), ...listPermissions(roleLater)]),
          );
          expect(listPermissions(makerLater)).toEqual(expect.arrayContaining(listPermissions(roleLater)));
          rolesWithTools += Number(roleLater.tools.size > 0);
          [maker, makerLater] = [role, roleLater];
        }
      },
    ),
    { seed: 1, numRuns: 1000 },
  );
  expect(rolesWithTools).toBeGreaterThan(0);
});

test('a preset never reuses a tool’s name, and runs only while both its creator and its caller are granted its command', () => {
  let runnablePresets = 0;
  fc.assert(
    fc.property(
      sampledPolicy,
      sampledPolicy,
      fc.constantFrom('quick', 'fast', 'a', 'room_close', 'files__x'),
      fc.constantFrom(...COMMANDS, 'room_close'),
      (policy, laterPolicy, name, tool) => {
        const preset = ignoreRefusal(() =>
          createPreset(policy, policy.roles.get('maker'), { name, tool, arguments: {} }),
        );
        if (!preset) return;
        expect([['quick', 'fast'].includes(name), policy.roles.get('maker').tools.has(tool)]).toEqual([
          true,
          true,
        ]);
        const [maker, caller] = [laterPolicy.roles.get('maker'), laterPolicy.roles.get('other')];
        const isRunnable = resolvePreset(laterPolicy, preset, maker, caller) !== undefined;
        expect(isRunnable).toBe(maker.tools.has(tool) && caller.tools.has(tool));
        runnablePresets += Number(isRunnable);
      },
    ),
    { seed: 1, numRuns: 1000 },
  );
  expect(runnablePresets).toBeGreaterThan(0);
});
