import { expect, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const policy = shellPolicy({ roles: { engineer: { tools: ['*', 'room_*'], spaces: ['user', 'role'] } } });

async function createOperatorCli(gateway, tenants) {
  const flags = ['--url', gateway.url, '--token', await gateway.adminToken(tenants)];
  const run = (...args) => runWarroom(['spaces', ...args, ...flags]);
  return { run, list: async (...args) => JSON.parse((await run('ls', '--json', ...args)).stdout) };
}

test('an operator lists their tenants’ spaces, and deletes one once no room mounts it', async () => {
  const gateway = await startTestGateway({ policy });
  const [room, other] = [
    await gateway.room({ subject: 'a\u001b[2J' }),
    await gateway.room({ tenant: 'globex' }),
  ];
  for (const caller of [room, other]) await caller.out('touch /spaces/user/mine /spaces/role/ours');
  const [acme, all] = [await createOperatorCli(gateway, 'acme'), await createOperatorCli(gateway, '*')];

  const spaces = await acme.list();
  expect(spaces).toMatchObject([
    { tenant: 'acme', kind: 'role', owner: 'engineer', rooms: [room.name] },
    { tenant: 'acme', kind: 'user', owner: 'a\u001b[2J', rooms: [room.name] },
  ]);
  expect((await acme.run('ls')).stdout).toMatch(/^ID +TENANT +KIND +OWNER[^]* a\\x1b\[2J /);
  const [otherTenantSpace] = await all.list('--tenant', 'globex');
  expect(await acme.run('rm', otherTenantSpace.id)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no such space'),
  });
  expect((await runWarroom(['spaces', 'ls', '--url', gateway.url, '--token', room.token])).stderr).toContain(
    'not an operator',
  );

  const { id } = spaces[1];
  expect(await acme.run('rm', id)).toMatchObject({ code: 1, stderr: expect.stringContaining(room.name) });
  await room.call('room_close');
  expect((await acme.run('rm', id)).code).toBe(0);
  expect(await all.list()).toHaveLength(3);
  expect(await room.out('ls /spaces/*/*')).toBe('/spaces/role/ours\n');
  await expect
    .poll(() => gateway.audit('--tool', '(delete space)'))
    .toMatchObject([{ tenant: 'acme', arguments: { id } }]);
});

test('a space with no record in the store is visible only to an operator of all tenants, who can delete it', async () => {
  const gateway = await startTestGateway({ policy });
  const id = 'a'.repeat(32);
  const Labels = { 'warroom.instance': gateway.instance };
  await gateway.docker.createVolume({ Name: `warroom-space-${gateway.instance}-${id}`, Labels });
  const [acme, all] = [await createOperatorCli(gateway, 'acme'), await createOperatorCli(gateway, '*')];

  expect([await acme.list(), await all.list()]).toEqual([[], [{ id, rooms: [] }]]);
  expect([(await acme.run('rm', id)).code, (await all.run('rm', id)).code]).toEqual([1, 0]);
  expect(await gateway.volumes()).toEqual([]);
});
