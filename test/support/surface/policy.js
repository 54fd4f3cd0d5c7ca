// Builds the policy directory of the gateway whose surface is collected. Each tenant's layer represents one kind of
// policy.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { BUSYBOX } from '../engines/docker.js';
import { SHELL } from '../policy/shell-policy.js';

const EDGE_CASE_GLOBS = [
  '*',
  '**',
  '?*',
  '*_*',
  '*_list',
  'r*',
  'room*',
  'room_?*',
  'room_s*',
  '{room,channel}_*',
];

const listPrefixes = (names) => [...new Set(names.map((name) => name.split('_')[0]))];

export const buildGlobs = (names) => [
  ...EDGE_CASE_GLOBS,
  ...listPrefixes(names).map((prefix) => `${prefix}_*`),
];

export const getGlobRoleName = (glob) => `glob-${Buffer.from(glob).toString('hex')}`;

export const listPacks = (root) =>
  readdirSync(join(root, 'policies')).flatMap(
    (file) => /^(?!(?:default|starter)\.)(.+)\.yaml$/.exec(file)?.[1] ?? [],
  );

const COMMAND = { description: 'Do nothing.', run: 'true' };

const SAMPLES = {
  tools: { sh: SHELL, start: { ...SHELL, wait: 0 }, gate: COMMAND, bundled: COMMAND },
  bundles: { more: { description: 'More tools.', tools: ['bundled'] } },
  servers: { off: { description: 'A server.', run: 'false', enabled: false } },
  roles: {
    sampler: {
      description: 'Calls every tool.',
      tools: ['*', 'room_*', 'channel_*', 'memory_*', 'role_*', 'server_*'],
      bundles: ['more'],
      quality_gates: ['gate'],
    },
  },
};

/**
 * Returns the policy's files. `candidates` are strings that might name a built-in tool. Each gets a role directory
 * that grants only that name. The gateway skips a role whose tool does not exist, so the remaining roles reveal the
 * built-in tools.
 */
export function buildSurfacePolicyFiles(root, candidates) {
  const layer = (tenant, policy) => [`tenants/${tenant}/policy.yaml`, { version: 1, ...policy }];
  const commands = listPrefixes(candidates).map((prefix) => [`${prefix}_command`, COMMAND]);
  const roles = buildGlobs(candidates).map((glob) => [getGlobRoleName(glob), { tools: [glob] }]);
  const sandboxes = { default: { image: BUSYBOX, warm: 0 } };
  return Object.fromEntries([
    ['policy.yaml', { version: 1, sandboxes, roles: Object.fromEntries(roles) }],
    ...candidates.map((name) => [`roles/only-${name}/role.yaml`, { tools: [name] }]),
    layer('commands', { tools: Object.fromEntries(commands) }),
    layer('samples', SAMPLES),
    ...listPacks(root).map((pack) => layer(`pack-${pack}`, { include: [`warroom:${pack}`] })),
  ]);
}
