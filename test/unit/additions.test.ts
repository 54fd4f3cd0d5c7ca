import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Refusal } from '../../src/errors.ts';
import { createDynamicRole, resolveDynamicRole } from '../../src/policy/roles/dynamic-role.ts';
import { resolvePreset, createPreset } from '../../src/policy/roles/preset.ts';
import { load } from '../support/policy-text.js';

const COMMANDS = ['a', 'ab', 'b'];
const TOOLS = [...COMMANDS, 'workspace_write', 'role_create', 'room_close', 'files__read', 'files__write'];
const GRANTS = [...TOOLS, '*', 'a*', 'room_*', 'files__*'];

const roles = fc.record({
  tools: fc.subarray(GRANTS),
  deny: fc.subarray(GRANTS, { maxLength: 2 }),
  workspace: fc.constantFrom('read-only', undefined),
});
const anyPolicy = fc.record({ maker: roles, other: roles }).map(
  (each) =>
    load({
      version: 1,
      servers: { files: { run: 'x' } },
      tools: Object.fromEntries(COMMANDS.map((name) => [name, { description: 'x', run: 'x' }])),
      roles: each,
    }).policy,
);
// Loading a policy takes far longer than the code under test, so the runs share a fixed sample of policies.
const policies = fc.constantFrom(...fc.sample(anyPolicy, { seed: 1, numRuns: 120 }));
const holdings = (role) => [
  ...TOOLS.filter((name) => role.tools.has(name) || role.serverTools.has(name)),
  ...role.tools,
  ...(role.readOnly ? [] : ['writing']),
];

function unlessRefused(make) {
  try {
    return make();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
}

test('a chain of dynamic roles never reuses a policy role’s name or exceeds its creators’ permissions, even after a policy change', () => {
  const wish = fc.record({
    name: fc.constantFrom('new', 'newer', 'newest', 'other'),
    tools: fc.subarray(GRANTS, { maxLength: 2 }),
    readOnly: fc.boolean(),
    capabilities: fc.constant([]),
  });
  let held = 0;
  fc.assert(
    fc.property(
      policies,
      policies,
      fc.array(wish, { minLength: 1, maxLength: 3 }),
      (policy, later, wishes) => {
        let [maker, makerLater] = [policy, later].map((each) => each.roles.get('maker'));
        for (const wanted of wishes) {
          const made = unlessRefused(() => createDynamicRole(policy, maker, wanted));
          if (!made) continue;
          const [role, roleLater] = [policy, later].map((each) => resolveDynamicRole(each, made));
          expect(policy.roles.has(made.name)).toBe(false);
          expect(holdings(maker)).toEqual(
            expect.arrayContaining([...holdings(role), ...holdings(roleLater)]),
          );
          expect(holdings(makerLater)).toEqual(expect.arrayContaining(holdings(roleLater)));
          held += Number(roleLater.tools.size > 0);
          [maker, makerLater] = [role, roleLater];
        }
      },
    ),
    { seed: 1, numRuns: 1000 },
  );
  expect(held).toBeGreaterThan(0);
});

test('a preset never reuses a tool’s name, and runs only while both its creator and its caller are granted its command', () => {
  let ran = 0;
  fc.assert(
    fc.property(
      policies,
      policies,
      fc.constantFrom('quick', 'fast', 'a', 'room_close', 'files__x'),
      fc.constantFrom(...COMMANDS, 'room_close'),
      (policy, later, name, tool) => {
        const preset = unlessRefused(() =>
          createPreset(policy, policy.roles.get('maker'), { name, tool, arguments: {} }),
        );
        if (!preset) return;
        expect([['quick', 'fast'].includes(name), policy.roles.get('maker').tools.has(tool)]).toEqual([
          true,
          true,
        ]);
        const [maker, caller] = [later.roles.get('maker'), later.roles.get('other')];
        const runs = resolvePreset(later, preset, maker, caller) !== undefined;
        expect(runs).toBe(maker.tools.has(tool) && caller.tools.has(tool));
        ran += Number(runs);
      },
    ),
    { seed: 1, numRuns: 1000 },
  );
  expect(ran).toBeGreaterThan(0);
});
